import json
import re
from statistics import fmean

import pytest
import torch

from trl_papo.cli.main import main
from trl_papo.demo import pipeline
from trl_papo.demo.summary import right_steps, summary
from trl_papo.demo.task import SLIP_RATE, WORDS, RunningTotals, all_totals_right, prompt_blind_score, terms_of
from trl_papo.report.runs import read_runs
from trl_papo.report.verdict import verdict


def test_the_demo_runs_on_one_thread_prints_what_it_logged_and_writes_its_report(tmp_path, monkeypatch, capsys):
    """Shortened. `.ci/check_install` runs it at full length."""
    monkeypatch.setitem(pipeline.SFT_SETTINGS, "max_steps", 30)
    monkeypatch.setattr(pipeline, "PAPO_SETTINGS", {**pipeline.PAPO_SETTINGS, "max_steps": 4, "eval_steps": 4})
    threads = []
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    monkeypatch.setattr(torch, "set_num_threads", threads.append)
    assert main(["demo", "--seed", "3", "--output_dir", str(tmp_path)]) == 0
    assert threads == [1, 8]
    log = json.loads((tmp_path / "trainer_state.json").read_text())["log_history"]
    scores = {line["step"]: f"{line['eval_accuracy']:.1%}" for line in log if "eval_accuracy" in line}
    printed = capsys.readouterr().out
    assert re.findall(r"(?:prompt|PAPO) +([\d.]+%)\n", printed) == ["0.2%", scores[0], scores[4]]
    assert printed.endswith(f"Report: {tmp_path / 'report.html'}\n")
    assert (tmp_path / "report.html").stat().st_size > 10**6
    assert "a prompt-blind reply gets at least" in verdict(*read_runs([tmp_path])).headline


def test_no_held_out_problem_is_trained_on_in_either_stage():
    task = RunningTotals.seeded(0)
    train, *held_out = ({row["problem"] for row in task.rows(split)} for split in ("train", "validation", "test"))
    assert len(train.union(*held_out)) == 21_000
    assert {example["prompt"] for example in task.careless_examples()} == train


def test_the_teacher_slips_on_minus_signs_alone_and_writes_only_known_words():
    steps = []
    for example in RunningTotals.seeded(0).careless_examples():
        assert set(f"{example['prompt']} {example['completion']}".split()) <= set(WORDS)
        steps += zip(terms_of(example["prompt"]), right_steps(example["prompt"], example["completion"]), strict=True)
    assert all(right for term, right in steps if term > 0)
    assert fmean(not right for term, right in steps if term < 0) == pytest.approx(SLIP_RATE, abs=0.01)


def test_the_reward_is_all_or_nothing():
    answers = ["5 8 7", "5 8 9", "5 9 7", "5 8", "5 8 7 7", ""]
    assert all_totals_right(answers, ["5 +3 -1"] * 6) == [1, 0, 0, 0, 0, 0]


def test_the_prompt_blind_score_is_the_best_of_all_constant_answers():
    problems = ["1 +1", "2 -1", "1 +1", "1 +2"]
    best = max(fmean(all_totals_right([f"{a} {b}"] * 4, problems)) for a in range(5) for b in range(5))
    assert prompt_blind_score([{"problem": problem} for problem in problems]) == best == 0.5


def test_the_summary_marks_the_step_that_went_wrong_and_not_those_that_follow_from_it():
    text = summary([{"problem": "5 -1 +3"}, {"problem": "2 +2 -3"}], ["5 6 9", "2 +1"], ["5 4 7", "2 4 1"], 10)
    assert re.search(r"before +5 +6\* +9 +wrong\n +after +5 +4 +7 +right", text)
    assert "50% of additions right, and 0% of subtractions" in text
