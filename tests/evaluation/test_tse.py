import math

import pytest
from datasets import Dataset

from tests.tiny import PROMPTS, logged, make_trainer
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.errors import PapoError
from trl_papo.evaluation.decoding import DecodingConfig, decode
from trl_papo.grading.temporal import winning_step
from trl_papo.models import family_of, load_tokenizer
from trl_papo.tasks import TaskOptions, resolve_reward
from trl_papo.tasks.gsm8k import GSM8K

OPTIONS = TaskOptions(task="gsm8k")


def tagged(*answers):
    return ["no answer yet" if answer is None else f"<answer>{answer}</answer>" for answer in answers]


@pytest.mark.parametrize(("weighting", "step"), [("fixed", 2), ("linear", 5), ("exp", 7)])
def test_each_weighting_elects_its_own_answer(weighting, step):
    # fixed: a 3, b 2, c 1. linear, in eighths: a 6, b 11, c 8. exp: a 6.4, b 34.9, c 79.4.
    assert winning_step(["a", "a", "a", None, "b", "b", None, "c"], weighting) == step


def test_a_tie_goes_to_the_later_answer_and_no_answer_elects_nothing():
    assert winning_step(["b", "a", "a", "b", None], "fixed") == 3
    assert winning_step([None, None], "exp") is None


def test_voting_returns_a_prediction_that_the_final_completion_lost(llada):
    model, tokenizer = load_model(llada), load_tokenizer(llada)
    trajectory = generate(model, PROMPTS, SamplingConfig(max_completion_length=16))
    first, *_, final = tokenizer.batch_decode(trajectory.step_predictions(0), skip_special_tokens=True)
    assert first != final

    def voted(parse):
        config = DecodingConfig(decoder="tse_vote", max_completion_length=16)
        return decode(model, tokenizer, family_of(model.config), PROMPTS, config, parse)[0].completion

    assert voted(lambda text: "found" if text == first else None) == first
    assert voted(lambda text: None) == final


def test_the_rewards_match_a_worked_example():
    # T = 4, so steps 2 and 3 count, with weights e^6.4 and e^9.6: p = 0.03917 and 0.96083.
    entropy = -(0.03917 * math.log2(0.03917) + 0.96083 * math.log2(0.96083))  # 0.2385
    c = 1 - entropy / 2
    predictions = [tagged(9, 9, 5, 7), tagged(1, 2, 7, "7.0"), tagged(7, 7, None, None), tagged(1, 1, None, 3)]
    columns = {"completions": [steps[-1] for steps in predictions], "question": ["q"] * 4, "answer": ["7"] * 4}
    unlabelled = resolve_reward("tse_reward", OPTIONS)(predictions=predictions)
    labelled = resolve_reward("tse_labelled_reward", OPTIONS)(predictions=predictions, **columns)
    assert unlabelled == pytest.approx([-entropy, 0, -2, 0], abs=1e-4)
    assert labelled == pytest.approx([2 * (1 + c / math.sqrt(c**2 + (1 - c) ** 2)), 4, 0, 2], abs=1e-4)


def test_a_single_step_has_a_finite_reward():
    reward = resolve_reward("tse_labelled_reward", OPTIONS)
    assert reward(completions=tagged(7), predictions=[tagged(7)], question=["q"], answer=["7"]) == [2]


def test_the_rewards_need_a_task():
    with pytest.raises(PapoError, match="task is not set"):
        resolve_reward("tse_reward", TaskOptions())


def test_the_trainer_learns_from_the_tse_rewards(llada, tmp_path, monkeypatch):
    monkeypatch.setattr(GSM8K, "parse_answer", lambda _, text: text[-1:] or None)  # a random model writes no tags
    rewards = [resolve_reward(name, OPTIONS) for name in ("tse_reward", "tse_labelled_reward")]
    data = Dataset.from_dict({"prompt": ["one", "two"], "question": ["one", "two"], "answer": ["1", "2"]})
    trainer = make_trainer(llada, tmp_path, rewards, train_dataset=data, max_steps=1)
    trainer.train()
    assert -math.log2(6) < logged(trainer, "rewards/tse_reward/mean")[0] < 0
    assert 0 < logged(trainer, "rewards/tse_labelled_reward/mean")[0] < 2
    assert logged(trainer, "grad_norm")[0] > 0
