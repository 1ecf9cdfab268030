"""Did it work? What a run trained, and its score before and after, if a fair pair of them exists."""

from dataclasses import dataclass, field, replace
from pathlib import PurePath

from trl_papo.report.curves import lines_with
from trl_papo.report.evaluations import Evaluation, Score
from trl_papo.report.pairs import EARLIER, final_evaluations, objection, start_of
from trl_papo.report.remedy import Remedy, remedy
from trl_papo.report.runs import LogLine, Run
from trl_papo.report.seeds import SeedMean

# In the order of their worth as evidence, each with how training measures it.
_LOGGED = {
    "eval_accuracy": ("Accuracy", "greedy decoding at the training length"),
    "eval_reward": ("Reward", "replies sampled as in training"),
    "eval_loss": ("Loss", "lower is better"),
}


@dataclass
class Point:
    when: str
    mean: float
    low: float | None = None
    high: float | None = None


@dataclass
class Change:
    """A fair pair: the starting model and the trained one, on the same rows under the same scorer and decoder."""

    measure: str
    percent: bool
    before: Point
    after: Point
    source: str
    prompt_blind: float | None = None
    is_loss: bool = False
    basis: tuple[str, ...] = ()  # equal for the changes of two seeds that can be pooled


@dataclass
class Verdict:
    model: str | None
    task: str | None
    method: str | None
    change: Change | None
    headline: str
    cautions: list[str] = field(default_factory=list)  # what speaks against the headline, or why there is no pair
    remedy: Remedy | None = None  # where the pair or its prompt-blind score is missing


def verdict(run: Run) -> Verdict:
    """Say what a run trained and what came of it."""
    model = run.settings.get("starting_adapter") or run.settings.get("model_name_or_path")
    facts = model and _short(model), _task(run), method(run)
    if (change := _evaluated(run) or _logged(run)) is None:
        return Verdict(*facts, None, "There is no fair before and after.", _why_none(run), remedy(run))
    is_whole = change.prompt_blind is not None or (change.is_loss and not run.settings.get("task"))
    return Verdict(*facts, change, _headline(change), _cautions(run, change), None if is_whole else remedy(run))


def pooled_verdict(runs: list[Run]) -> Verdict:
    """Say what came of several seeds. Those count whose pairs are alike, and their means have intervals over seeds."""
    verdicts = list(map(verdict, runs))
    alike: dict[object, list[tuple[Verdict, Change]]] = {}
    for each in verdicts:
        if each.change:
            alike.setdefault((each.change.measure, each.change.basis), []).append((each, each.change))
    if len(runs) == 1 or not alike:
        return verdicts[0]
    own, changes = zip(*max(alike.values(), key=len), strict=True)
    first = changes[0]

    def pooled(points: list[Point]) -> Point:
        mean = SeedMean.of([each.mean for each in points], first.percent)
        when = points[0].when if len({each.when for each in points}) == 1 else "at each seed's chosen update"
        return Point(when, mean.mean, mean.low, mean.high)

    change = replace(
        first,
        measure=f"{first.measure}, as the mean of {len(changes)} seed{'s' * (len(changes) > 1)},",
        before=pooled([each.before for each in changes]),
        after=pooled([each.after for each in changes]),
        prompt_blind=max((each.prompt_blind for each in changes if each.prompt_blind is not None), default=None),
    )
    cautions = _cautions(runs[0], change)
    if left_out := len(runs) - len(changes):
        cautions.append(f"{left_out} of the {len(runs)} seeds have no such pair of scores, and are left out.")
    return replace(own[0], change=change, headline=_headline(change), cautions=cautions)


def method(run: Run) -> str | None:
    return run.settings.get("algorithm") or ("SFT" if "max_length" in run.settings else None)


def _task(run: Run) -> str | None:
    rewards = ", ".join(str(name).rpartition(".")[2] for name in run.settings.get("reward_funcs") or ())
    parts = PurePath(run.settings.get("dataset_name") or "").name, rewards and f"rewarded by {rewards}"
    return run.settings.get("task") or "; ".join(filter(None, parts)) or None


def _short(model: str) -> str:
    """A folder by its last two names, as a hub id has."""
    return "/".join(PurePath(model).parts[-2:])


def _evaluated(run: Run) -> Change | None:
    for trained in final_evaluations(run):
        if (start := start_of(run, trained)) and (before := start.score) and (after := trained.score):
            files = " and ".join(dict.fromkeys(f"{each.folder}/results.json" for each in (start, trained)))
            way = filter(None, (f"length {trained.length}", trained.variant.removesuffix(f"in {trained.folder}")))
            source = f"From {files}: {', '.join(way).removesuffix(', ')}."
            if trained.step != run.last_step:
                source += f" The checkpoint was chosen on validation rows, from a run of {run.updates} updates."
            blind = [each.prompt_blind for each in (before, after) if each.prompt_blind is not None]
            points = _point(0, before), _point(trained.step, after)
            return Change(
                _measure(trained),
                trained.verified is not None,
                *points,
                source,
                max(blind, default=None),
                basis=trained.basis,
            )
    return None


def _measure(result: Evaluation) -> str:
    rows = (
        f"{result.problems:,} {'test' if result.split == 'test' else 'held-out'} problem{'s' * (result.problems != 1)}"
    )
    task = "" if result.task == "rewards" else f" of {result.task}"
    return f"{'Accuracy' if result.verified else 'Reward'} on {rows}{task}"


def _point(step: int | None, score: Score) -> Point:
    return Point(f"at update {step}" if step else "at the start", score.mean, score.low, score.high)


def _held_out(run: Run) -> dict[str, list[LogLine]]:
    """Find the log's held-out scores. An RL loss is near zero whatever the model does, so it is not one."""
    is_rl = "algorithm" in run.settings or any("reward" in key for line in run.log for key in line.metrics)
    found = {key: lines_with(run, key) for key in _LOGGED if not (is_rl and key == "eval_loss")}
    return {key: lines for key, lines in found.items() if lines}


def _logged(run: Run) -> Change | None:
    for key, lines in _held_out(run).items():
        first, last = lines[0], lines[-1]
        if run.settings.get("load_best_model_at_end"):  # a later line of that update is of the best checkpoint
            last = next(line for line in run.log if line.step == last.step and key in line.metrics)
        if _flaw(run, key, first, last) is None:
            (name, how), ends = _LOGGED[key], (f"{key}_low", f"{key}_high")
            before, after = (
                Point(when, line.metrics[key], *map(line.metrics.get, ends))
                for when, line in (("at the start", first), (f"at update {last.step}", last))
            )
            source = f"From {key} in the training log: {how}."
            if run.settings.get("resume_from_checkpoint") or run.first_step:
                source += " The run was resumed in between, and the log cannot show whether its code was changed."
            return Change(f"{name} on held-out rows", name == "Accuracy", before, after, source, None, name == "Loss")
    return None


def _flaw(run: Run, key: str, first: LogLine, last: LogLine) -> str | None:
    """Say why the first and the last logged score are no fair pair."""
    if first.step > 0:
        return f"The log's first held-out score is from update {first.step}, when the model had already been trained."
    if last.step < max(1, run.last_step):
        return f"The log's last held-out score is from update {last.step}, and training is at update {run.updates}."
    names = [{name for name in line.metrics if name.startswith("eval_rewards/")} for line in (first, last)]
    if key == "eval_reward" and names[0] != names[1]:
        return "The log's first and last held-out scores are by different rewards."
    return None


def _figure(value: float, percent: bool) -> str:
    return f"{value:.1%}" if percent else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def _headline(change: Change) -> str:
    before, after = (f"{_figure(point.mean, change.percent)} {point.when}" for point in (change.before, change.after))
    said = f"{change.measure} went from {before} to {after}"
    if change.prompt_blind is None:
        return f"{said}." if change.is_loss else f"{said}; the prompt-blind score is not known."
    return f"{said}; a prompt-blind reply gets at least {_figure(change.prompt_blind, change.percent)}."


def _cautions(run: Run, change: Change) -> list[str]:
    before, after = change.before, change.after
    found = _against_blind(after, change.prompt_blind)
    if after.mean >= before.mean if change.is_loss else after.mean <= before.mean:
        found.append("The trained model is no better than the start.")
    elif after.low is not None and before.high is not None and after.low <= before.high:
        found.append("The two intervals overlap, so the gain may be chance.")
    if run.updates > run.last_step:
        found.append(f"Training has gone on to update {run.updates}; the last saved weights are of {run.last_step}.")
    return found


def _against_blind(after: Point, blind: float | None) -> list[str]:
    if blind is not None and after.mean <= blind + 1e-9:
        return ["The trained model does not beat the prompt-blind score: one fixed reply does as well or better."]
    if blind is not None and after.low is not None and after.low <= blind:
        return ["The prompt-blind score is within the trained model's interval."]
    return []


def _why_none(run: Run) -> list[str]:
    reasons = [_flaw(run, key, lines[0], lines[-1]) for key, lines in _held_out(run).items()][:1]
    if (finals := final_evaluations(run)) and (score := (last := finals[0]).score):
        after, starts = _point(last.step, score), [each for each in run.evaluations if each.is_start]
        alike = [each for each in starts if (each.rows, each.decoder) == (last.rows, last.decoder)]
        lack = "has no result on the same rows under the same decoder"
        if alike:
            lack = "is not known to have been scored by the same version of the grader and the rewards"
        if alike and (flaw := objection(run, alike[0])):
            lack = f"has a result that is {flaw}"
        alone = f"{_measure(last)} is {_figure(score.mean, last.verified is not None)} {after.when}"
        reasons += [f"{alone}, in {last.folder}. The starting model {lack}."]
        reasons += _against_blind(after, score.prompt_blind)
    elif flaws := [flaw for each in run.evaluations if not each.is_start and (flaw := objection(run, each))]:
        named = (f"{EARLIER}, which are of update {run.last_step}" if flaw == EARLIER else flaw for flaw in flaws)
        reasons.append(f"Each evaluation of a trained model is {', or '.join(dict.fromkeys(named))}.")
    trained = " The training reward is no substitute, since its prompts change." if lines_with(run, "reward") else ""
    return list(filter(None, reasons)) or [f"Nothing has been scored on held-out rows.{trained}"]
