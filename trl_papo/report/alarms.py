"""Rules that tell from a run's log that it is going wrong. The live run, the report and the benchmark all use them.

Each rule fires at the same update however the log goes on. docs/alarms.md gives the limits, and how well they do.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from trl_papo.report.runs import LogLine
from trl_papo.report.windows import Series, Window, pace_of
from trl_papo.runs.records import ACROSS_PROMPTS, WITHIN_PROMPTS

ERRORS = 3.5  # the standard errors that a rise must exceed
ALIKE, IDENTICAL = 0.7, 0.98  # similarities across prompts
RISE, FALL = 0.5, 0.3  # in standard deviations of single rollouts
FLAT_EVALUATIONS, CEILING = 3, 0.9
KL = 2.0  # nats a token
FILLED, FILLED_RISE = 0.5, 0.3  # shares of replies


@dataclass(frozen=True)
class Alarm:
    """A sign that a run is going wrong."""

    kind: str
    step: int  # the update at which it first fired
    text: str  # the evidence, and what to try


def alarms(log: Sequence[LogLine], checkpoints: Sequence[int], settings: Mapping[str, object]) -> list[Alarm]:
    """Return the alarms that a run's log raises, in the order in which they fired and at most one of a kind.

    Args:
        log: The run's log so far.
        checkpoints: The updates whose checkpoints exist.
        settings: The run's settings, which say how many prompts an update sees.
    """
    pace = pace_of(log, settings)
    keys = "reward", ACROSS_PROMPTS, WITHIN_PROMPTS, "kl", "completions/clipped_ratio"
    reward, across, within, kl, filled = (Series(log, key, pace) for key in keys)
    accuracy = _accuracies(log)
    found = [
        _same_replies(across, within),
        _reward_without_accuracy(reward, accuracy),
        _fall("reward", reward.opening(), reward.windows(), checkpoints),
        _fall("accuracy", accuracy[0] if accuracy else None, accuracy, checkpoints),
        _kl(kl),
        _filled_canvas(filled),
    ]
    return sorted(filter(None, found), key=lambda alarm: alarm.step)


def _accuracies(log: Sequence[LogLine]) -> list[Window]:
    """Each evaluation as a window of one, whose noise is read from its 95% interval."""
    found: dict[int, Window] = {}
    for line in log:
        if (mean := line.metrics.get("eval_accuracy")) is not None:
            width = line.metrics.get("eval_accuracy_high", 1.0) - line.metrics.get("eval_accuracy_low", 0.0)
            spread = math.sqrt(max(0.0, mean * (1 - mean)))
            found.setdefault(line.step, Window(line.step, line.step, mean, mean, 1, spread, width / (2 * 1.96)))
    return list(found.values())


def _same_replies(across: Series, within: Series) -> Alarm | None:
    """Few right answers, or a long template, make replies alike too. But then those to one prompt are more alike."""
    if (start := across.opening()) is None:
        return None
    least = min(IDENTICAL, max(ALIKE, (1 + start.mean) / 2))

    def is_blind(window: Window | None) -> bool:
        own = window and window.mean >= least and within.until(window.step)
        return bool(window and own and own.mean - window.mean <= (1 - window.mean) / 2)

    for now in across.windows():
        if is_blind(now) and is_blind(across.until(now.after)):  # one window's prompts may share an answer by chance
            text = (
                f"Replies have become the same whatever the prompt: by update {now.step}, those to different prompts "
                f"are {now.mean:.0%} alike, from {start.mean:.0%} at the start. Read some with --log_completions true, "
                "and check whether one fixed reply earns the reward. If none does, lower learning_rate or raise beta."
            )
            return Alarm("same_replies", now.step, text)
    return None


def _reward_without_accuracy(reward: Series, accuracy: list[Window]) -> Alarm | None:
    """Accuracy can lag behind the reward, so the reward must have been up for several evaluations in a row."""
    if not accuracy or (first := accuracy[0]).mean >= CEILING:
        return None
    start, since = reward.until(first.step) or reward.opening(), list[float]()
    for held_out in accuracy[1:]:
        if not (start and (now := reward.until(held_out.step))):
            continue
        has_risen = now.errors_from(start) > ERRORS and now.mean - start.mean >= RISE * start.spread
        since = [*since, held_out.mean][-FLAT_EVALUATIONS:] if has_risen else []
        if len(since) == FLAT_EVALUATIONS and max(fmean(since), held_out.mean) <= first.mean + first.noise:
            text = (
                f"The reward rises while held-out accuracy does not: from update {first.step} to {held_out.step} the "
                f"reward went from {start.mean:.3g} to {now.mean:.3g}, and accuracy from {first.mean:.1%} to "
                f"{held_out.mean:.1%}. "
            )
            if (last := accuracy[-1]).step > held_out.step and last.errors_from(first) > 2:
                text += f"Accuracy has since risen, to {last.mean:.1%} at update {last.step}. "
            text += (
                "See in the report's curves which reward rose. If wrong answers can earn it, as with a reward for "
                "format, give it less weight in reward_weights. If they cannot, train on more prompts."
            )
            return Alarm("reward_without_accuracy", held_out.step, text)
    return None


def _fall(figure: str, start: Window | None, windows: list[Window], checkpoints: Sequence[int]) -> Alarm | None:
    """A fall must exceed the noise, a part of the rollouts' spread, and a third of what had been gained."""
    if start is None or not windows:
        return None
    peak = windows[0]
    for looks, now in enumerate(windows, start=1):
        peak = max(peak, now, key=lambda window: window.mean)
        least = max(FALL * max(peak.spread, now.spread), (peak.mean - start.mean) / 3)
        errors = 2 + math.sqrt(1.5 * math.log(looks))  # the more windows, the further apart two lie by chance
        if peak.mean - now.mean >= least and peak.errors_from(now) > errors:
            break
    else:
        return None
    name, form = ("The reward", ".3g") if figure == "reward" else ("Held-out accuracy", ".1%")
    text = f"{name} has fallen well below its peak: from {peak.mean:{form}} at update {peak.step} to "
    text += f"{now.mean:{form}} at update {now.step}. "
    if (last := windows[-1]).mean >= peak.mean - least / 2:
        text += f"It has since recovered, to {last.mean:{form}} at update {last.step}. "
    text += _best_checkpoint(windows, checkpoints, peak.mean - least)
    return Alarm(f"{figure}_fell", now.step, f"{text} To avoid such a fall, lower learning_rate or raise beta.")


def _best_checkpoint(windows: list[Window], checkpoints: Sequence[int], enough: float) -> str:
    """A checkpoint between two measurements is credited with the worse, and one far outside them with nothing."""
    middles = [(window.after + window.step) / 2 for window in windows]
    scores = {}
    for step in checkpoints:
        before, after = bisect_right(middles, step) - 1, bisect_left(middles, step)
        if windows[0].after <= step <= 2 * windows[-1].step - middles[-1]:
            scores[step] = min(window.mean for window in windows[max(0, before) : after + 1])
    if scores and scores[best := max(scores, key=scores.__getitem__)] > enough:
        return f"The best checkpoint is checkpoint-{best}."
    return (
        "No checkpoint from near the peak exists. To keep one, use --save_strategy steps, lower save_steps, and leave "
        "save_total_limit unset."
    )


def _kl(kl: Series) -> Alarm | None:
    """Most of a window must be high, because this estimate of the KL has lone spikes in sound runs too."""
    for now in (windows := kl.windows()):
        if now.low >= KL:
            text = (
                f"The KL to the reference policy is running away: in most of updates {now.after + 1} to {now.step} it "
                f"was {now.low:.3g} nats a token or more. "
            )
            if (last := windows[-1]).mean < KL:
                text += f"It has since come down, to {last.mean:.3g} at update {last.step}. "
            text += "Read replies with --log_completions true. If they are worse, lower learning_rate or raise beta."
            return Alarm("kl", now.step, text)
    return None


def _filled_canvas(filled: Series) -> Alarm | None:
    start = filled.opening()
    for now in filled.windows():
        if start and now.mean >= max(FILLED, start.mean + FILLED_RISE) and now.errors_from(start) > ERRORS:
            text = (
                f"More and more replies fill the canvas without ending: {now.mean:.0%} by update {now.step}, from "
                f"{start.mean:.0%} at the start. Read some with --log_completions true. If they ramble, check whether "
                "a reward pays for length. If they are cut short, raise max_completion_length."
            )
            return Alarm("filled_canvas", now.step, text)
    return None
