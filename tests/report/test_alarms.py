"""The rules, on logs that are written out here. `benchmarks/alarms.py` tries them on real runs."""

import random
import subprocess
import sys

import pytest

from trl_papo.grading.stats import interval
from trl_papo.report.alarms import alarms
from trl_papo.report.runs import LogLine
from trl_papo.runs.records import ACROSS_PROMPTS, WITHIN_PROMPTS

FILLED = "completions/clipped_ratio"
SETTINGS = {"generation_batch_size": 64, "num_generations": 8, "num_iterations": 1}  # 8 prompts an update
SETTINGS |= {"steps_per_generation": 1, "gradient_accumulation_steps": 1}


def through(*points):
    """Return the function of the update that joins (update, value) points by lines, and is level beyond them."""

    def value(step):
        for (start, low), (end, high) in zip(points, points[1:], strict=False):
            if step <= end:
                return low + (high - low) * max(0, step - start) / (end - start)
        return points[-1][1]

    return value


def log_of(figures, accuracy=None, updates=200, every=1):
    log, figures = [], {"reward_std": 0.3, **figures}
    for step in range(updates + 1):
        if step and step % every == 0:
            log.append(LogLine(step, None, {key: how(step) if callable(how) else how for key, how in figures.items()}))
        if accuracy and step % 20 == 0:
            right = round(200 * accuracy(step))
            low, high = interval([1.0] * right + [0.0] * (200 - right))
            scores = {"eval_accuracy": right / 200, "eval_accuracy_low": low, "eval_accuracy_high": high}
            log.append(LogLine(step, None, scores))
    return log


def kinds(log, settings=SETTINGS):
    return [alarm.kind for alarm in alarms(log, [], settings)]


RISE, FALL = through((10, 0.1), (60, 0.9)), through((0, 0.1), (60, 0.9), (100, 0.9), (119, 0.1))
FAULTS = {
    "same_replies": ({ACROSS_PROMPTS: through((10, 0.1), (60, 0.85)), WITHIN_PROMPTS: 0.87}, None),
    "reward_without_accuracy": ({"reward": RISE}, lambda _: 0.3),
    "reward_fell": ({"reward": FALL}, None),
    "accuracy_fell": ({}, FALL),
    "kl": ({"kl": through((50, 0.1), (100, 8))}, None),
    "filled_canvas": ({FILLED: RISE}, None),
}
SOUND = {
    "learning": ({"reward": RISE, "kl": RISE, ACROSS_PROMPTS: 0.2, WITHIN_PROMPTS: RISE}, RISE),
    "accuracy that lags": ({"reward": through((10, 0.1), (20, 0.9))}, through((60, 0.1), (80, 0.6))),
    "accuracy with no room to rise": ({"reward": RISE}, lambda _: 0.95),
    "nine answers in ten are yes": ({ACROSS_PROMPTS: through((10, 0.1), (60, 0.82)), WITHIN_PROMPTS: 1.0}, None),
    "a streak of one answer": ({ACROSS_PROMPTS: lambda step: 0.8 + 0.2 * (50 < step < 62), WITHIN_PROMPTS: 1.0}, None),
    "a long template from the start": ({ACROSS_PROMPTS: 0.9, WITHIN_PROMPTS: 0.9}, None),
    "answers of a fixed length": ({FILLED: 1.0}, None),
    "lone spikes of the KL": ({"kl": lambda step: 1e6 if step % 7 == 0 else 0.1}, None),
    "a dip after a long climb": ({"reward": through((0, 0), (60, 9), (100, 9), (120, 8))}, None),
    "a reward that differs by rounding": ({"reward": lambda step: 0.3 - 1e-9 * (step > 99), "reward_std": 0.0}, None),
    "SFT": ({"loss": RISE}, None),
}


@pytest.mark.parametrize("every", [1, 10])
@pytest.mark.parametrize("kind", FAULTS)
def test_each_fault_raises_its_own_alarm_once_and_in_one_line(kind, every):
    (alarm,) = alarms(log_of(*FAULTS[kind], every=every), [], SETTINGS)
    assert alarm.kind == kind and f" {alarm.step}" in alarm.text and "\n" not in alarm.text


@pytest.mark.parametrize("case", SOUND)
def test_a_sound_run_raises_none(case):
    assert kinds(log_of(*SOUND[case])) == []


@pytest.mark.parametrize("kind", FAULTS)
def test_an_alarm_fires_at_the_same_update_however_the_log_goes_on(kind):
    log = log_of(*FAULTS[kind])
    (alarm,) = alarms(log, [], SETTINGS)
    assert kinds([line for line in log if line.step < alarm.step]) == []
    assert [each.step for each in alarms([line for line in log if line.step <= alarm.step], [], SETTINGS)] == [
        alarm.step
    ]


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e200, 0), (50, -1000)])
def test_the_rewards_scale_and_sign_change_nothing(scale, shift):
    def steps(scale, shift):
        figures = {"reward": lambda step: scale * FALL(step) + shift, "reward_std": 0.3 * scale}
        return [(alarm.kind, alarm.step) for alarm in alarms(log_of(figures, lambda _: 0.3), [], SETTINGS)]

    assert steps(scale, shift) == steps(1, 0) and len(steps(1, 0)) == 2


@pytest.mark.parametrize("settings", [{}, SETTINGS | {"num_generations": None}, SETTINGS | {"num_iterations": "many"}])
def test_a_stored_run_is_judged_without_its_settings(settings):
    assert kinds(log_of({"reward": FALL}), settings) == ["reward_fell"] and kinds([], settings) == []


@pytest.mark.parametrize("kind", ["reward_fell", "accuracy_fell"])
def test_a_fall_names_the_best_checkpoint_that_exists(kind):
    def text(*checkpoints):
        return alarms(log_of(*FAULTS[kind]), checkpoints, SETTINGS)[0].text

    assert "The best checkpoint is checkpoint-80." in text(20, 40, 80, 120, 200)
    assert all("No checkpoint from near the peak" in text(*saved) for saved in ([], [10], [115, 200], [500]))
    assert "recovered" not in text()


def test_a_fall_that_has_passed_says_so_and_names_a_later_checkpoint():
    reward = through((0, 0.1), (40, 0.8), (60, 0.8), (70, 0.1), (100, 0.1), (150, 1.0))
    (alarm,) = alarms(log_of({"reward": reward}), [50, 200], SETTINGS)
    assert alarm.step < 100 and "recovered, to 1 " in alarm.text and "checkpoint-200." in alarm.text


def test_accuracy_that_rises_only_after_its_alarm_is_said_to_have_risen():
    texts = [
        alarms(log_of({"reward": RISE}, through((140, 0.3), (200, end))), [], SETTINGS)[0].text for end in (0.3, 0.7)
    ]
    assert "since risen" not in texts[0] and "since risen, to 70.0% at update 200" in texts[1]


def test_a_kl_that_has_come_down_is_said_to_have():
    texts = [alarms(log_of({"kl": through((100, 8), (150, end))}), [], SETTINGS)[0].text for end in (8, 0.5)]
    assert "come down" not in texts[0] and "come down, to 0.5 " in texts[1]


def test_a_long_noisy_log_of_two_prompts_a_cycle_raises_none():
    settings = SETTINGS | {"generation_batch_size": 16, "num_iterations": 12}
    for rng in map(random.Random, range(10)):
        cycles = {step: (rng.randrange(2), rng.randrange(2)) for step in range(1, 8000, 12)}  # a group is all alike
        log = [
            LogLine(step, None, {"reward": (one + other) / 2, "reward_std": abs(one - other) / 2, FILLED: one})
            for step, (one, other) in cycles.items()
        ]
        assert kinds(log, settings) == []


def test_the_rules_need_no_torch():
    code = "import sys, trl_papo.report.alarms; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
