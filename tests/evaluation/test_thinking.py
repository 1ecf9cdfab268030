"""A thought stays a thought on its way from ids to the graders, in `eval`, in `score` and for a trainer's rewards."""

import json
from types import SimpleNamespace

import pytest
import torch

from tests.evaluation.support import run, write_questions
from tests.tasks.examples import write_rows
from tests.thinking import CLOSE, OPEN, write_thinker
from trl_papo.cli.main import main
from trl_papo.models import load_tokenizer
from trl_papo.tasks.calling import call_reward
from trl_papo.tasks.gsm8k import gsm8k_correctness
from trl_papo.training.rewards import RewardScorer, Texts
from trl_papo.training.transcriber import Transcriber

CHAT = [{"role": "user", "content": "q"}]


@pytest.fixture(scope="module")
def tokenizer(checkpoints, tmp_path_factory):
    return load_tokenizer(write_thinker(checkpoints["bert"], 7, tmp_path_factory.mktemp("thinker")))


def evaluated(model, tmp_path, **more):
    data = write_questions(tmp_path / "test.jsonl", [7777])
    settings = {"task": "gsm8k", "dataset_name": data, "lengths": 4, "reward_funcs": "gsm8k_correctness"}
    assert run("eval", model_name_or_path=model, output_dir=tmp_path / "out", **settings, **more) == 0
    return json.loads((tmp_path / "out" / "results.json").read_text()), tmp_path / "out" / "test-4.jsonl"


def scored(file, capsys, *flags):
    capsys.readouterr()
    assert main(["score", str(file), "--task", "gsm8k", "--json", *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [reward >= 2 for reward in result["rewards"]] == result["verified"]["scores"]
    return result["verified"]["scores"]


@pytest.mark.parametrize(
    ("opens", "flags", "prefill", "right"),
    [(False, {}, "<reasoning>", 1), (True, {}, "", 0), (False, {"prefill": "<think>"}, "<think>", 0)],
)
def test_eval_and_score_find_no_answer_in_a_thought_that_the_prompt_opened(
    opens, flags, prefill, right, checkpoints, tmp_path, capsys
):
    stored, file = evaluated(write_thinker(checkpoints["bert"], 7, tmp_path / "m", opens), tmp_path, **flags)
    (result,) = stored["results"]
    assert stored["settings"]["prefill"] == prefill
    assert (result["verified"]["accuracy"], result["reward"]["mean"]) == (right, 2 * right)
    assert json.loads(file.read_text())["completion"] == "7777"
    assert scored(file, capsys) == [right]


def test_eval_saves_think_tags_that_are_special_tokens(checkpoints, tmp_path):
    _, file = evaluated(write_thinker(checkpoints["bert"], CLOSE, tmp_path / "m"), tmp_path)
    assert json.loads(file.read_text())["completion"] == "</think>" * 4


def test_score_is_told_of_an_opened_thought_by_a_flag_a_column_or_the_prompt(tmp_path, capsys):
    row = {"question": "?", "answer": "7", "completion": "\\boxed{7}"}
    told = [{}, {"thought_opened": "FALSE"}, {"thought_opened": "TRUE"}, {"prompt": "?\n<think>\n"}]
    file = write_rows(tmp_path / "a.jsonl", [row | each for each in told] + [row | {"completion": "8</think>7"}])
    assert scored(file, capsys) == [1, 1, 0, 0, 1]
    assert scored(file, capsys, "--thought_opened") == [0, 0, 0, 0, 1]


def test_only_the_last_turn_of_a_prompt_can_open_a_thought(tokenizer):
    prompts = ["a<eot>b\n<think>\n", "<think>\n<eot>b\n", "<eot><think>\n\n</think>\n", "use <think> tags"]
    opened = [Transcriber(tokenizer).opens_thought([-1, *tokenizer.encode(text)]) for text in prompts]
    assert opened == [True, False, False, False]


@pytest.mark.parametrize("opened", [False, True])
def test_a_trainer_s_rewards_see_the_same_thought_in_completions_and_predictions(tokenizer, opened):
    def call(chosen, texts, log):
        contents = [completion[0]["content"] for completion in texts.completions]
        return torch.tensor(call_reward(chosen[0], texts.rows, contents))[:, None]

    args = SimpleNamespace(
        outcome_only_rewards=None, device="cpu", reward_workers=1, generation_batch_size=4, world_size=1
    )
    scorer = RewardScorer(call, [gsm8k_correctness], ["gsm8k_correctness"], tokenizer, args)
    ids = [[7], [8, CLOSE, 7], [7, CLOSE], [OPEN, 7]]
    rows = scorer.transcriber.marked([{"prompt": CHAT, "answer": "7"}] * 4, [[OPEN if opened else 1]] * 4)
    wanted = [0 if opened else 2, 2, 0, 0]
    assert scorer.predictions(rows, ids).flatten().tolist() == wanted

    # TRL drops special tokens, or with a response template gives only what follows the thought.
    for contents in (tokenizer.batch_decode(ids, skip_special_tokens=True), ["" if opened else "7", "7", "", ""]):
        completions = [[{"role": "assistant", "content": content}] for content in contents]
        assert scorer.outcomes(Texts(rows, completions, ids)).flatten().tolist() == wanted
