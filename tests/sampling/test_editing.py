"""llada2-editing.json holds what LLaDA2.1's own sampler (ZHZisZZ/dllm ca17675) gave on the tiny model."""

import gzip
import json
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from tests.evaluation.support import run, write_questions
from tests.shared import CHECKPOINTS
from tests.tiny import END_OF_TURN, MASK, PROMPTS, STOPS, favour, make_trainer
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.algorithms.selection import matching_steps
from trl_papo.errors import PapoError
from trl_papo.evaluation.decoding import DecodingConfig
from trl_papo.models.checkpoints.loading import Checkpoint
from trl_papo.models.scoring.states import States
from trl_papo.sampling import Sampler
from trl_papo.sampling.editing import most_post_steps
from trl_papo.sampling.sampler import generating
from trl_papo.sampling.stream import Stream, has_small_steps

REFERENCE = json.loads(Path(__file__).with_name("llada2-editing.json").read_text())
HOT = SamplingConfig(max_completion_length=12, temperature=1.0, editing_threshold=0.0, max_post_steps=2)


@pytest.fixture(scope="module")
def llada2():
    return load_model(CHECKPOINTS / "llada2-moe")


def every_step(trajectory):
    return (torch.arange(int(trajectory.steps.max())) < trajectory.steps[:, None]).nonzero().unbind(dim=1)


def hot_rollout(model, config=HOT, **options):
    sampler = Sampler(model, config, torch.Generator().manual_seed(0))
    return sampler, sampler.rollout(PROMPTS, **options)


@pytest.mark.filterwarnings("ignore:block_length")
@pytest.mark.parametrize("case", REFERENCE["cases"])
@pytest.mark.parametrize("count", [1, 3])
def test_completions_and_steps_are_the_makers(llada2, case, count):
    prompts = REFERENCE["prompt_ids"][:count]
    trajectory = generate(llada2, prompts, SamplingConfig(**case["settings"]))
    assert trajectory.completion_ids == case["completions"][:count]
    assert count == 1 or (trajectory.drafts[..., 0] >= 0).sum() == case["edits"]
    steps = torch.arange(int(trajectory.steps[0]))
    after = [prompts[0] + state for state in trajectory.state(torch.zeros_like(steps), steps + 1).tolist()]
    size = case["settings"]["block_length"]
    for state, expected in zip(after, case["steps"], strict=True):
        assert expected in [state[first : first + size] for first in range(0, len(state), size)]


@pytest.mark.parametrize("settings", [{}, {"cfg_scale": 0.5, "sub_block_length": 2, "kv_cache": "dual"}])
def test_a_replay_sees_what_the_rollout_saw(checkpoints, settings):
    model = favour(load_model(checkpoints["sdar"]), MASK, -50.0)  # a block model's confidence leaves the mask out
    sampler, trajectory = hot_rollout(model, replace(HOT, **settings))
    rows, steps = every_step(trajectory)
    state, scored = trajectory.state(rows, steps), trajectory.predicted(rows, steps)
    assert (scored & (state != MASK)).any() and not (scored & (state == trajectory.tokens[rows])).any()
    assert (scored | (state == MASK) | (state == trajectory.tokens[rows])).all()
    prompts = trajectory.prompt_ids[rows], trajectory.prompt_mask[rows]
    with torch.no_grad():
        states = States(*prompts, state, trajectory.tokens[rows], scored, synthetic=False)
        log_probs, entropy = sampler.policy.log_probs(states, "logged")
    torch.testing.assert_close(entropy[scored], trajectory.entropy[rows, steps][scored], atol=1e-4, rtol=0)
    written = trajectory.commit_step[rows] == steps[:, None]
    torch.testing.assert_close(log_probs[written].exp(), trajectory.confidence[rows][written], atol=1e-4, rtol=0)
    assert trajectory.steps.max() <= trajectory.tokens.shape[1] + most_post_steps(sampler.config)


def test_a_prediction_holds_the_steps_edits_and_no_later_ones(checkpoints):
    _, trajectory = hot_rollout(load_model(checkpoints["sdar"]))
    rows, steps = every_step(trajectory)
    prediction, after = trajectory.prediction(rows, steps), trajectory.state(rows, steps + 1)
    assert prediction[after != MASK].equal(after[after != MASK]) and MASK not in prediction
    assert (prediction != trajectory.tokens[rows])[after != MASK].any()


def test_a_step_that_only_edits_is_matched_with_itself(checkpoints):
    _, trajectory = hot_rollout(load_model(checkpoints["sdar"]))
    progress = trajectory.committed_before
    own = torch.arange(progress.shape[1]).minimum(trajectory.steps[:, None])
    assert matching_steps(progress, trajectory.steps, progress).equal(own)
    assert progress[:, -1].tolist() == ((trajectory.commit_step >= 0) & (trajectory.commit_step < 99)).sum(1).tolist()


def test_a_stop_token_ends_a_rollout_only_once_its_block_is_finished(checkpoints):
    model = favour(load_model(checkpoints["sdar"]), END_OF_TURN, 3.0)
    _, early = hot_rollout(model)
    with generating(whole_canvas=True, batch_size=None):
        assert generate(model, PROMPTS, HOT).commit_step.max() < 99 < early.commit_step.max()
    assert early.completion_ids == hot_rollout(model, whole_canvas=True)[1].completion_ids
    assert torch.isin(early.drafts[..., 1], torch.tensor(STOPS)).any()


@pytest.mark.parametrize("passes", [None, 2])
def test_a_state_with_drafts_can_be_finished(checkpoints, passes):
    sampler, trajectory = hot_rollout(load_model(checkpoints["sdar"]))
    rows, steps = every_step(trajectory)
    finished, state = sampler.finish(trajectory, rows, steps, passes), trajectory.state(rows, steps)
    assert MASK not in finished
    assert finished[state != MASK].equal(state[state != MASK]) == (passes is not None)


def test_papo_trains_on_edits_with_a_first_ratio_of_one(checkpoints, tmp_path):
    settings = {"editing_threshold": 0.0, "max_post_steps": 2, "max_steps": 1, "beta": 0.04}
    trainer = make_trainer(str(checkpoints["sdar"]), tmp_path, **settings)
    trainer.train()
    line = trainer.state.log_history[0]
    assert line["clip_ratio/region_mean"] == 0 and abs(line["kl"]) < 1e-6 and line["grad_norm"] > 0
    sample = json.loads(gzip.decompress((tmp_path / "records/sample-0.json.gz").read_bytes()))
    drafts = sample["groups"][0]["rollouts"][0]["drafts"]
    assert sample["format_version"] == 2 and all(str(token) in sample["vocabulary"] for _, token, _, _ in drafts)


def test_eval_continues_a_folder_that_lacks_the_settings_unless_it_now_edits(checkpoints, tmp_path, capsys):
    data = write_questions(tmp_path / "test.jsonl", [1, 2])
    settings = {"model_name_or_path": checkpoints["sdar"], "task": "gsm8k", "dataset_name": data, "lengths": 8}
    file = tmp_path / "old/results.json"
    assert run("eval", **settings, output_dir=file.parent) == 0
    stored = json.loads(file.read_text())
    del stored["settings"]["editing_threshold"], stored["settings"]["max_post_steps"]
    file.write_text(json.dumps(stored))
    assert run("eval", **settings, output_dir=file.parent, editing_threshold=0.0) != 0
    assert "editing_threshold=None" in capsys.readouterr().err
    assert run("eval", **settings, output_dir=file.parent) == 0
    assert run("eval", **settings, output_dir=tmp_path / "new", editing_threshold=0.0, decoder="tse_vote") == 0


def test_editing_steps_are_not_compiled(checkpoints):
    sampler = Sampler(load_model(checkpoints["sdar"]), HOT)
    assert not has_small_steps(sampler.family, sampler.config)
    with pytest.raises(PapoError, match="editing_threshold has its own denoiser"):
        sampler.rollout(PROMPTS, denoiser=Stream)


@pytest.mark.parametrize(
    ("family", "settings", "message"),
    [
        ("llada", {"editing_threshold": 0.5}, "editing_threshold=0.5 does not work with LLaDA"),
        ("converted", {"editing_threshold": 0.5}, "output i predicts token i"),
        ("llada", {"editing_threshold": 0.0, "decoder": "wino"}, "drop editing_threshold"),
        ("sdar", {"editing_threshold": 1.5}, "from 0 to 1"),
        ("sdar", {"editing_threshold": 0.5, "max_post_steps": -1}, "at least 0"),
        ("sdar", {"max_post_steps": 4}, "no effect without editing_threshold"),
    ],
)
def test_settings_with_no_meaning_are_refused(checkpoints, family, settings, message):
    with pytest.raises(PapoError, match=message):
        DecodingConfig(**settings).sampling(Checkpoint.open(checkpoints[family]).family)
