"""What the demo prints: samples that can be checked by eye, and what changed on the held-out problems."""

from collections.abc import Sequence
from statistics import fmean

from trl_papo.demo.task import TERMS, all_totals_right, prompt_blind_score, terms_of
from trl_papo.tasks import Row

_SAMPLES = 5


def right_steps(problem: str, answer: str) -> list[bool]:
    """For each term, whether its total follows from the total that the answer gave before it."""
    totals = [0, *(int(word) if word.isdigit() else None for word in answer.split()), *[None] * TERMS]
    steps = zip(terms_of(problem), totals, totals[1:], strict=False)
    return [before is not None and before + term == after for term, before, after in steps]


def _share_right(problems: Sequence[str], answers: Sequence[str], subtractions: bool) -> float:
    return fmean(
        right
        for problem, answer in zip(problems, answers, strict=True)
        for term, right in zip(terms_of(problem)[1:], right_steps(problem, answer)[1:], strict=True)
        if (term < 0) == subtractions
    )


def _sample(problem: str, before: str, after: str) -> list[str]:
    lines = [f"  {'problem':<9}" + "".join(f"{term:>3} " for term in problem.split())]
    for label, answer in (("before", before), ("after", after)):
        marks = [" " if right else "*" for right in right_steps(problem, answer)] + ["*"]
        totals = "".join(f"{word:>3}{mark}" for word, mark in zip(answer.split(), marks, strict=False))
        verdict = "right" if all_totals_right([answer], [problem])[0] else "wrong"
        lines.append(f"  {label:<9}{totals:<{4 * TERMS}}  {verdict}")
    return [line.rstrip() for line in (*lines, "")]


def summary(rows: Sequence[Row], before: Sequence[str], after: Sequence[str], parameters: int) -> str:
    problems = [row["problem"] for row in rows]
    lines = ["", "The first held-out problems. A * marks a total that does not follow from the one before it.", ""]
    for sample in list(zip(problems, before, after, strict=True))[:_SAMPLES]:
        lines += _sample(*sample)
    (added, subtracted), (now_added, now_subtracted) = (
        [_share_right(problems, answers, subtractions) for subtractions in (False, True)] for answers in (before, after)
    )
    scores = {
        "best answer that ignores the prompt": prompt_blind_score(rows),
        "before PAPO": fmean(all_totals_right(before, problems)),
        "after PAPO": fmean(all_totals_right(after, problems)),
    }
    lines += [
        f"The warm start taught the teacher's ways: {added:.0%} of additions right, and {subtracted:.0%} of "
        "subtractions.",
        f"PAPO saw no worked answer, only right or wrong. It took additions to {now_added:.0%}, and subtractions to "
        f"{now_subtracted:.0%}.",
        "",
        f"Accuracy of this {parameters:,}-parameter model on {len(rows)} held-out problems",
        *(f"  {label:<37}{score:6.1%}" for label, score in scores.items()),
    ]
    return "\n".join(lines)
