"""Collects the scores by which pools of seeds are compared, from `eval`'s results or else from the log."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import fmean

from trl_papo.report.clock import accuracy_by_time, mean_until
from trl_papo.report.evaluations import Evaluation
from trl_papo.report.pairs import final_evaluations, start_of
from trl_papo.report.pooling import Member, Pool
from trl_papo.report.runs import Run

_WORDING = {"prompt_template", "system_prompt", "as_chat"}

_Results = list[tuple[Member, Evaluation]]  # of one pool, one for each seed


@dataclass(frozen=True)
class Measure:
    """One kind of score, for every pool."""

    title: str
    is_share: bool
    by_seed: list[dict[str, float]]  # for each pool
    bases: list[object]  # two pools can be set against each other only if theirs are equal
    is_reference: bool = False  # it says how the others are to be read, and needs no interval
    picks: bool = False  # it is on validation rows, so it may pick a setting
    note: str | None = None


def measures(pools: list[Pool]) -> list[Measure]:
    """List the measures that at least one pool has, the one that picks first."""
    found = [measure for split in ("validation", "test") for measure in _evaluated(pools, split)]
    if any(measure.title.startswith("test") for measure in found):
        found = [measure for measure in found if measure.title.startswith("test") or not measure.is_reference]
    if not found:
        found = [measure for measure in _logged_outcomes(pools) if any(measure.by_seed)][:1]
    found.append(_logged(pools, "validation accuracy over the run", "eval_accuracy", _mean_after_start))
    found.append(_in_equal_time(pools, found[-1].bases))
    return [measure for measure in found if any(measure.by_seed)]


def _evaluated(pools: list[Pool], split: str) -> Iterator[Measure]:
    chosen = [_results(pool, split) for pool in pools]
    for is_graded in (True, False):
        own = [[(member, each) for member, each in pairs if bool(each.verified) == is_graded] for pairs in chosen]
        if any(own):
            yield from _of_results(pools, own, split, is_graded)


def _results(pool: Pool, split: str) -> _Results:
    """Choose one result for each seed, all made in the same way: the way that most of the pool's seeds have."""
    by_basis: dict[object, dict[str, tuple[Member, Evaluation]]] = {}
    for member in pool.counted:
        found = [each for each in final_evaluations(member.run) if each.split == split and each.score]
        asked = member.swept and (member.swept.evaluated_with or {}).get("output_dir")
        for each in [each for each in found if each.folder == asked] or found:
            by_basis.setdefault(each.basis, {}).setdefault(member.seed, (member, each))
    return list(max(by_basis.values(), key=len, default={}).values())


def _of_results(pools: list[Pool], chosen: list[_Results], split: str, is_graded: bool) -> Iterator[Measure]:
    def by_seed(read: Callable[[Run, Evaluation], float | None]) -> list[dict[str, float]]:
        values = ([(member.seed, read(member.run, each)) for member, each in pairs] for pairs in chosen)
        return [{seed: value for seed, value in own if value is not None} for own in values]

    title, results = f"{split} {'accuracy' if is_graded else 'reward'}", [each for own in chosen for _, each in own]
    is_reworded = bool(_WORDING & pools[0].labels.keys())
    bases = [_basis(own[0][1], is_reworded) if own else None for own in chosen]
    yield Measure(title, is_graded, by_seed(_mean), bases, picks=split == "validation", note=_source(results))
    sampled = [each.score.sampled for each in results if each.score and "pass@2" in each.score.sampled]
    largest = {[name for name in own if name != "majority"][-1] for own in sampled}
    for name in [*sorted(largest), "majority"] if sampled else ():
        yield Measure(f"{split} {name}", True, by_seed(partial(_sampled, name)), bases)
    before = by_seed(lambda run, each: _mean(run, start_of(run, each)))
    yield Measure(f"{title} at the start", is_graded, before, bases, is_reference=True)
    best = _prompt_blind(pools)
    blind = by_seed(lambda _, each: best.get((each.rows, each.scored_by)))
    note = "The prompt-blind score, of the best reply that ignores the prompt, is a lower bound."
    yield Measure(f"{title} prompt-blind", is_graded, blind, bases, is_reference=True, note=note)


def _mean(_: Run, result: Evaluation | None) -> float | None:
    return result.score.mean if result and result.score else None


def _sampled(name: str, _: Run, result: Evaluation) -> float | None:
    return result.score.sampled.get(name) if result.score else None


def _basis(result: Evaluation, is_reworded: bool) -> object:
    """Where the wording is varied, the rows' digests differ although their problems do not."""
    return result.scored_by, (result.settings.get("dataset_name"), result.n) if is_reworded else result.rows


def _prompt_blind(pools: list[Pool]) -> dict[tuple[str, str], float]:
    """Give the best score that one reply of any run has had, by rows and scorer."""
    best: dict[tuple[str, str], float] = {}
    for each in (each for pool in pools for member in pool.members for each in member.run.evaluations):
        if each.score and (blind := each.score.prompt_blind) is not None:
            best[each.rows, each.scored_by] = max(blind, best.get((each.rows, each.scored_by), blind))
    return best


def _source(results: list[Evaluation]) -> str:
    first = results[0]
    if len({each.decoder for each in results}) > 1:
        return (
            f"The {first.split} scores are from eval, and were not all decoded alike: length, steps or wording differ."
        )
    rows = f" on {first.problems:,} problems" * (len({each.rows for each in results}) == 1)
    return (
        f"The {first.split} scores are from eval{rows} at length {first.length}{first.variant and ', '}{first.variant}."
    )


def _logged_outcomes(pools: list[Pool]) -> Iterator[Measure]:
    """Yield what can stand in for `eval`, the best evidence first."""
    yield _logged(pools, "logged validation accuracy", "eval_accuracy", _at_the_end, picks=True)
    yield _logged(pools, "logged validation reward", "eval_reward", _at_the_end, picks=True)
    note = "Training reward is no held-out score, so it picks no setting. It is the mean of each run's last tenth."
    yield _logged(pools, "training reward", "reward", _last_tenth, note=note)
    if not any("num_generations" in member.run.settings for pool in pools for member in pool.members):
        yield _logged(pools, "logged validation loss", "eval_loss", _at_the_end)  # SFT's; the loss of RL is no score


def _logged(
    pools: list[Pool],
    title: str,
    key: str,
    read: Callable[[dict[int, float], int], float | None],
    picks: bool = False,
    note: str | None = None,
) -> Measure:
    """`read` is given a run's logged values by update, and its last update."""
    shared = ["task", "dataset_name", "validation_size", *(["reward_funcs", "reward_weights"] * ("reward" in key))]
    by_seed, bases = [], list[object]()
    for pool in pools:
        values = {each.seed: read(log, each.run.updates) for each in pool.counted if (log := each.run.logged(key))}
        by_seed.append({seed: value for seed, value in values.items() if value is not None})
        bases.append(repr([each.run.settings.get(name) for each in pool.counted[:1] for name in shared]))
    return Measure(title, key == "eval_accuracy", by_seed, bases, picks=picks, note=note)


def _in_equal_time(pools: list[Pool], bases: list[object]) -> Measure:
    """Average each run's accuracy over as many seconds as the quickest of the comparable pools trained for."""
    curves = [{each.seed: curve for each in pool.counted if (curve := accuracy_by_time(each.run))} for pool in pools]
    lengths: dict[object, list[float]] = {}
    for own, basis in zip(curves, bases, strict=True):
        if own:
            lengths.setdefault(basis, []).append(fmean(curve.x[-1] for curve in own.values()))
    budgets = {basis: min(seconds) for basis, seconds in lengths.items() if len(seconds) > 1}
    by_seed = [
        {seed: mean_until(curve, budgets[basis]) for seed, curve in own.items() if basis in budgets}
        for own, basis in zip(curves, bases, strict=True)
    ]
    spans = " or ".join(f"{seconds:,.1f}" for seconds in budgets.values())
    note = f"Equal time is the first {spans} seconds of training, in which the quickest row ends."
    return Measure("validation accuracy in equal time", True, by_seed, bases, note=note)


def _at_the_end(log: dict[int, float], last: int) -> float | None:
    return log.get(last)


def _last_tenth(log: dict[int, float], _: int) -> float:
    return fmean(log[step] for step in sorted(log)[-max(1, len(log) // 10) :])


def _mean_after_start(log: dict[int, float], _: int) -> float | None:
    later = [value for step, value in log.items() if step]
    return fmean(later) if len(later) > 1 else None
