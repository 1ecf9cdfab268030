"""The gap between cached and full passes, and its warning. `benchmarks/quality.py` sets it against accuracy."""

import warnings

import pytest
import torch

from tests.rows import write_rows
from tests.tiny import PROMPTS, logged, make_trainer
from trl_papo import SamplingConfig, load_model
from trl_papo.cli.main import main
from trl_papo.sampling import Sampler
from trl_papo.sampling.cache_gap import LARGE_GAP, TOKENS_TO_JUDGE, CacheWatch, cache_gap

SIZES = {"max_completion_length": 12, "block_length": 12, "diffusion_steps": 6, "kv_cache": "dual"}


def model_of(path, ruined):
    """Sharp predictions. Keys of a first layer depend on no other token, so with one layer a cache is exact."""
    model = load_model(path)
    model.get_output_embeddings().weight.data *= 50
    if not ruined:
        del model.stack[0][1:]
        model.config.n_layers = 1
    return model


def test_the_gap_is_the_cached_log_probability_less_that_of_a_full_pass(llada):
    model = model_of(llada, ruined=True)
    sampler = Sampler(model, SamplingConfig(**SIZES, temperature=0.7), torch.Generator().manual_seed(0))
    trajectory, wanted = sampler.rollout(PROMPTS), []
    for row, place in trajectory.completion_mask.nonzero().tolist():
        state = trajectory.state(torch.tensor([row]), trajectory.commit_step[[row], place])[0]
        logits = model(torch.cat([torch.tensor(PROMPTS[row]), state])[None]).logits[0, len(PROMPTS[row]) + place]
        wanted.append(trajectory.confidence[row, place].log() - logits.log_softmax(0)[trajectory.tokens[row, place]])
        assert trajectory.commit_step[row, place] > 0 or abs(wanted[-1]) < 1e-3  # an opening pass is a full one
    nats, tokens = cache_gap(sampler, trajectory, 999, 4, torch.Generator()).tolist()
    assert tokens == len(wanted) and nats == pytest.approx(sum(wanted).item(), abs=1e-2) and nats / tokens > LARGE_GAP


@pytest.mark.parametrize("ruined", [False, True])
def test_training_and_eval_warn_once_of_a_model_that_the_cache_changes(llada, tmp_path, ruined, capsys):
    settings = {**SIZES, "per_device_train_batch_size": 16, "num_iterations": 1, "max_steps": 20, "learning_rate": 0.0}
    trainer = make_trainer(model_of(llada, ruined), tmp_path / "run", **settings)
    with warnings.catch_warnings(record=True, action="always") as said:
        trainer.train()
    assert sum("changes what this model writes" in str(each.message) for each in said) == ruined
    assert ruined or max(map(abs, logged(trainer, "cache_gap"))) < 1e-3

    trainer.save_model(tmp_path / "model")
    data = write_rows(tmp_path / "rows.jsonl", [{"question": f"q{n}", "answer": n} for n in range(8)])
    flags = f"--model_name_or_path {tmp_path}/model --task gsm8k --dataset_name {data} --output_dir {tmp_path}/scores"
    with warnings.catch_warnings(record=True, action="always") as said:
        assert main(f"eval {flags} --prompt_template {{question}} --lengths 16 32 --kv_cache dual".split()) == 0
    told = capsys.readouterr().err + "".join(str(each.message) for each in said)
    assert told.count("changes what this model writes") == ruined


@pytest.mark.parametrize(("family", "kv_cache"), [("llada", "none"), ("sdar", "dual")])
def test_exact_rollouts_are_not_checked(checkpoints, tmp_path, family, kv_cache):
    trainer = make_trainer(checkpoints[family], tmp_path, kv_cache=kv_cache, max_steps=1)
    trainer.train()
    assert logged(trainer, "reward") and not logged(trainer, "cache_gap")


def test_one_odd_token_among_the_first_few_does_not_warn():
    watch = CacheWatch()
    watch.see(8.0, 4, SamplingConfig())
    watch.see(0.0, TOKENS_TO_JUDGE, SamplingConfig())
    assert not watch.has_warned
