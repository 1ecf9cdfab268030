"""From marked samples to the figures of a result. Every problem counts once, however many samples it has."""

from collections.abc import Sequence
from dataclasses import asdict
from statistics import fmean

from trl_papo.evaluation.blind import prompt_blind
from trl_papo.evaluation.marking import Marker, Marks, Sample
from trl_papo.grading.samples import grouped, majority, pass_at
from trl_papo.grading.stats import Mean
from trl_papo.runs.results import Result
from trl_papo.tasks.mixture import Mixture


def figures(
    marker: Marker, samples: Sequence[Sample], marks: Marks, blind_replies: int | None, generations: int = 1
) -> Result:
    """Sum up the samples as `results.json` has them.

    Args:
        marker: What marked them. Rewards are reported only if it has some.
        samples: The completions, of which any number may be of one problem.
        marks: Their scores.
        blind_replies: How many replies to try for the prompt-blind score, or None for the usual number.
        generations: The samples that were asked for each row, which is one more k of pass@k.
    """
    keys = [each.problem for each in samples]
    problems = list(grouped(samples, keys).values())
    fewest, is_sampled = min(map(len, problems)), len(problems) < len(samples)
    sizes = sorted({fewest, generations, *(2**power for power in range(fewest.bit_length()))}) if is_sampled else []

    def passing(scores: Sequence[float]) -> dict[str, float]:
        groups = grouped(scores, keys).values()
        return {f"pass@{k}": fmean(pass_at(k, own) for own in groups) for k in sizes}

    result: Result = {"problems": len(problems)}
    voting = problems if is_sampled and marks.grades else []
    votes = [marker.task.votes(own[0].row, [each.graded_text for each in own]) for own in voting]
    for protocol, scores in marks.grades.items():
        mean = Mean.of(scores, keys)
        result[protocol] = {"accuracy": mean.mean, "low": mean.low, "high": mean.high} | passing(scores)
        if any(votes):
            result[protocol]["majority"] = fmean(map(majority, votes, grouped(scores, keys).values()))
    if isinstance(marker.task, Mixture) and (
        kinds := marker.task.by_kind([each.row for each in samples], [each.graded_text for each in samples], keys)
    ):
        result["kinds"] = kinds
    if marker.rewards.functions:
        result["rewards"] = {name: asdict(Mean.of(scores, keys)) for name, scores in marks.rewards.items()}
        result["reward"] = asdict(Mean.of(marks.totals, keys))
        if rights := _right_or_wrong(marker, marks):
            result["reward"] |= passing(rights)
    blind = prompt_blind(marker, samples, marks, blind_replies)
    for name, score in blind.scores.items():
        result[name]["prompt_blind"] = score
    return result | ({} if blind.reply is None else {"prompt_blind_reply": blind.reply})


def _right_or_wrong(marker: Marker, marks: Marks) -> list[float]:
    """Give 1 for full marks and 0 for none, or an empty list if any total is neither.

    A reward's full mark is the most that it gave, and at least 1.
    """
    tops = {name: max(1.0, *(score or 0 for score in scores)) for name, scores in marks.rewards.items()}
    full = marker.rewards.totals(
        {name: [None if score is None else tops[name] for score in scores] for name, scores in marks.rewards.items()}
    )
    is_two_valued = all(total == 0 or total == top > 0 for total, top in zip(marks.totals, full, strict=True))
    return [float(total > 0) for total in marks.totals] if is_two_valued else []
