"""The study's tables and plot."""

from statistics import fmean

from matplotlib.figure import Figure
from study_tasks import SETUPS, reached
from toy_runs import percent, prompt_blind, with_margin

TARGET = 0.8
EFFECTS = {  # each pair differs in that one thing: with it, and without
    "replayed states": [("+HR", "diffu_grpo"), ("+HR+SPR", "+SPR")],
    "process rewards": [("PAPO", "+EHR"), ("+HR+SPR", "+HR"), ("+SPR", "diffu_grpo")],
    "entropy weighting": [("PAPO", "+HR+SPR"), ("+EHR", "+HR")],
}
SCORES = {
    "at the end": lambda run: run["final"],
    "over the run": lambda run: fmean(point["accuracy"] for point in run["curve"]),
}


def _table(*rows):
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return [lines[0], "|---" * len(rows[0]) + "|", *lines[1:], ""]


def _row(method, runs, start):
    rollouts, seconds = (
        [cost for run in runs if (cost := reached(run["curve"], start, TARGET, key)) is not None]
        for key in ("rollouts", "seconds")
    )
    scores = [percent(list(map(score, runs))) for score in SCORES.values()]
    costs = with_margin(rollouts, ",.0f"), with_margin(seconds, ".1f")
    return [method, f"{runs[0]['rate']:g}", *scores, str(len(runs) - len(rollouts)), *costs]


def _effect(runs, name, pairs, score):
    """For each seed, the mean difference over the pairs."""
    gaps = [[score(a) - score(b) for a, b in zip(runs[name, on], runs[name, off], strict=True)] for on, off in pairs]
    return percent([fmean(seed) for seed in zip(*gaps, strict=True)], "+")


def _plot(file, starts, runs, methods):
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    panels = list(figure.subplots(3, 6, sharex=True, sharey=True).flat)
    for axes, method in zip(panels, methods, strict=False):
        for colour, (name, start) in zip(("tab:blue", "tab:orange"), starts.items(), strict=True):
            for run in runs[name, method]:
                x, y = zip((0, start), *((point["rollouts"], point["accuracy"]) for point in run["curve"]), strict=True)
                axes.plot(x, [100 * score for score in y], color=colour, linewidth=1, alpha=0.7, label=name)
        axes.set_title(method, fontsize=10)
        axes.grid(alpha=0.25)
    lines = {line.get_label(): line for line in panels[0].lines}
    panels[-1].legend(lines.values(), lines, loc="center", frameon=False, title="task")
    panels[-1].axis("off")
    figure.supxlabel("rollouts")
    figure.supylabel("test accuracy (%)")
    figure.savefig(file, dpi=90)


def write_results(folder, starts, runs, methods):
    lines, costs = [], [f"{what} to {TARGET:.0%}" for what in ("rollouts", "seconds")]
    for name, start in starts.items():
        lines.append(f"{name}: {start:.1%} before RL; prompt-blind {prompt_blind(SETUPS[name].task):.1%}.\n")
        rows = [_row(method, runs[name, method], start) for method in methods]
        lines += _table(["method", "rate", *SCORES, f"never at {TARGET:.0%}", *costs], *rows)
    rows = [
        [what, *(_effect(runs, name, pairs, score) for name in starts for score in SCORES.values())]
        for what, pairs in EFFECTS.items()
    ]
    lines += _table(["points gained by", *(f"{name}, {when}" for name in starts for when in SCORES)], *rows)
    _plot(folder / "study.png", starts, runs, methods)
    (folder / "results.md").write_text(text := "\n".join(lines))
    return text
