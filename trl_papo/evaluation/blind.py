"""The prompt-blind score: the best that one reply gets when it is given to every problem.

Only a few replies are tried, each on all the problems, so the figure is a lower bound.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice, zip_longest
from statistics import fmean

from trl_papo.errors import PapoError
from trl_papo.evaluation.marking import Marker, Marks, Sample
from trl_papo.evaluation.problems import REFERENCES
from trl_papo.grading.samples import grouped
from trl_papo.tasks.calling import Rewards
from trl_papo.tasks.prompts import laid_out

HELP = "Replies to try for the prompt-blind score; 0 for none. Unset: 2 to 16, or from 1 for code and reward models."
_MOST = 16
_BUDGET, _FEWEST = 4096, 2  # completions to mark, and the replies that are tried even if they exceed that
_SLOW_BUDGET, _SLOW_FEWEST = 64, 1
_DECIDING = ("verified", "paper", "reward")


@dataclass(frozen=True)
class Blind:
    """The best score found under each protocol and for the total reward, and the reply that did best in the first."""

    scores: dict[str, float] = field(default_factory=dict)
    reply: str | None = None


def check_count(count: int | None) -> None:
    """Refuse a number of replies that cannot be tried."""
    if count is not None and count < 0:
        raise PapoError(f"prompt_blind_replies={count} must be 0 or more.")


def prompt_blind(marker: Marker, samples: Sequence[Sample], marks: Marks, count: int | None = None) -> Blind:
    """Try `count` replies, taken in turn from the model's own and from the commonest references."""
    if count == 0:
        return Blind()
    problems = [own[0] for own in grouped(samples, [each.problem for each in samples]).values()]
    if count is None:
        budget, fewest = (_SLOW_BUDGET, _SLOW_FEWEST) if marker.is_slow else (_BUDGET, _FEWEST)
        count = max(fewest, min(_MOST, budget // len(problems)))
    replies = islice(_in_turn(_own_replies(marker, samples, marks), _references(marker, problems)), count)
    if not (tried := {each.completion: found for each in replies if (found := _means(marker, each, problems))}):
        return Blind()
    names = [name for name in _DECIDING if any(name in each for each in tried.values())]
    best = {name: max(each[name] for each in tried.values() if name in each) for name in names}
    return Blind(best, max(tried, key=lambda text: _rank(tried[text])))


def _rank(means: dict[str, float]) -> list[float]:
    return [means[name] for name in _DECIDING if name in means]


def _means(marker: Marker, reply: Sample, problems: Sequence[Sample]) -> dict[str, float]:
    """Score one reply on each problem. A user's code may fail on a reply that no model gave it, or need its ids."""
    given = [replace(each, completion=reply.completion, rollout=reply.rollout) for each in problems]
    for attempt in [marker, replace(marker, rewards=Rewards([]))][: 1 + bool(marker.rewards.functions)]:
        with suppress(Exception):
            marks = attempt.marks(given)
            return {name: fmean(each) for name, each in (marks.grades | {"reward": marks.totals}).items() if each}
    return {}


def _in_turn(*rankings: Iterable[Sample]) -> Iterator[Sample]:
    """Take one from each ranking in turn, and no text twice."""
    seen = set()
    for sample in filter(None, chain.from_iterable(zip_longest(*rankings))):
        if sample.completion not in seen:
            seen.add(sample.completion)
            yield sample


def _own_replies(marker: Marker, samples: Sequence[Sample], marks: Marks) -> Iterator[Sample]:
    """Rank the replies by how often they were written, by what their answer has earned, and by their own score."""
    scores = marks.totals if marker.rewards.functions else marks.grades["verified"]
    best = sorted(zip(scores, samples, strict=True), key=lambda pair: -pair[0])
    by_text = grouped(best, [each.completion for _, each in best]).values()
    by_answer = grouped(best, [_answer(marker, each) for _, each in best])
    earning = sorted(by_answer.values(), key=lambda own: -sum(score for score, _ in own))
    written = sorted(by_text, key=len, reverse=True)
    return _in_turn(*([own[0][1] for own in ranking] for ranking in (written, earning, by_text)))


def _answer(marker: Marker, sample: Sample) -> str:
    """A reply stands for itself where it has no answer, or where a user's parser fails on it."""
    with suppress(Exception):
        return str(marker.task.parse_answer(sample.graded_text) or sample.completion)
    return sample.completion


def _references(marker: Marker, problems: Sequence[Sample]) -> Iterator[Sample]:
    """Yield the commonest references, each in the layout that does best on a problem of its own."""
    columns = dict.fromkeys(name for each in problems for name in each.row if name != "prompt")
    names = [name for name in REFERENCES if name in columns] or sorted(marker.columns.intersection(columns))
    cells = [
        (str(value).rpartition("####")[2].strip(), each)  # GSM8K's own files have the working before that mark
        for each in problems
        for name in names
        if isinstance(value := each.row.get(name), str | int | float)
    ]
    owners = dict(cells)
    for text, _ in Counter(text for text, _ in cells).most_common(_MOST):
        owner = owners[text]
        layouts = (text, laid_out("None.", text), laid_out("None.", f"\\boxed{{{text}}}"))
        replies = [replace(owner, completion="</think>\n" * owner.opened + each, rollout={}) for each in layouts]
        yield max(replies, key=lambda reply: _rank(_means(marker, reply, [owner])))
