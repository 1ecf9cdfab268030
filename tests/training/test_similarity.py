import json

import pytest

from tests.tiny import logged, make_trainer
from trl_papo.runs.records import ACROSS_PROMPTS, WITHIN_PROMPTS
from trl_papo.training.processes import Processes
from trl_papo.training.similarity import ReplySimilarity, similarity

A, B, YES, NO = [[1]] * 2, [[2]] * 2, [[7, 0]] * 2, [[8, 0]] * 2


def test_replies_that_differ_by_a_token_are_nearly_alike_wherever_it_stands():
    reply = list(range(40))
    assert similarity(reply, reply) == similarity([], []) == 1 and similarity(YES[0], NO[0]) == 0
    assert similarity(reply, [99, *reply]) == pytest.approx(2 * 38 / 81)
    assert similarity(reply, [*reply[:20], 99, *reply[21:]]) == pytest.approx(37 / 40)


def test_a_cycles_groups_are_compared_unless_their_prompts_are_equal():
    metrics = ReplySimilarity(2, Processes()).metrics
    assert metrics(A + B, YES + NO) == {ACROSS_PROMPTS: 0, WITHIN_PROMPTS: 1}
    assert metrics(A + B, YES + YES) == {ACROSS_PROMPTS: 1, WITHIN_PROMPTS: 1}
    assert metrics(A + A + B, YES + YES + NO)[ACROSS_PROMPTS] == 0
    assert metrics(A + A, YES + YES) == {}


def test_a_cycle_of_one_prompt_is_compared_with_the_one_before_also_after_a_resume():
    first, resumed = ReplySimilarity(2, Processes()), ReplySimilarity(2, Processes())
    assert first.metrics(A, YES) == {}
    resumed.load(json.loads(json.dumps(first.save())))
    assert resumed.metrics(B, YES[:1] + NO[:1]) == {ACROSS_PROMPTS: 0.5, WITHIN_PROMPTS: 0}


def test_a_resumed_run_logs_the_similarities_of_the_unbroken_one(llada, tmp_path):
    settings = {"num_iterations": 1, "max_steps": 3, "save_strategy": "steps", "save_steps": 1}
    (whole := make_trainer(llada, tmp_path / "whole", **settings)).train()
    (resumed := make_trainer(llada, tmp_path / "resumed", **settings)).train(str(tmp_path / "whole" / "checkpoint-1"))
    assert len(logged(whole, ACROSS_PROMPTS)) == 2 and logged(resumed, ACROSS_PROMPTS) == logged(whole, ACROSS_PROMPTS)
