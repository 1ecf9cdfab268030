"""The study's tables and plot."""

from statistics import fmean

from matplotlib.figure import Figure
from toy_runs import margin, percent, prompt_blind
from toy_tasks import SETUPS


def _finals(runs):
    return [run["curve"][-1]["accuracy"] for run in runs]


def _seconds(runs):
    return fmean(run["curve"][-1]["seconds"] for run in runs)


def _plot(file, starts, runs, methods):
    figure = Figure(figsize=(10, 7), layout="constrained")
    for row, (task, start) in zip(figure.subplots(len(starts), 2, sharey="row"), starts.items(), strict=True):
        for axes, (key, label) in zip(row, {"update": "updates", "seconds": "wall time (s)"}.items(), strict=True):
            for method in methods:
                points = list(zip(*(run["curve"] for run in runs[task, method]), strict=True))
                x = [0, *(fmean(point[key] for point in seeds) for seeds in points)]
                scores = [[100 * point["accuracy"] for point in seeds] for seeds in points]
                y, bars = [100 * start, *map(fmean, scores)], [0, *map(margin, scores)]
                axes.errorbar(
                    x, y, bars, label=method, linewidth=2.5 if method == "PAPO" else 1.2, elinewidth=0.6, capsize=2
                )
            axes.set(title=task.capitalize(), xlabel=label, ylabel="test accuracy (%)")
            axes.grid(alpha=0.25)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(methods), frameon=False)
    figure.savefig(file, dpi=100)


def write_results(folder, starts, runs, methods):
    lines = []
    for task, start in starts.items():
        lines += [
            f"{task.capitalize()}, from {100 * start:.1f}% before RL. The best answer that ignores the prompt scores "
            f"{prompt_blind(SETUPS[task].task()):.1%}.\n",
            "| method | learning rate | accuracy half-way | at the end | against PAPO | seconds |",
            "|---" * 6 + "|",
        ]
        for method in methods:
            own, papo = runs[task, method], _finals(runs[task, "PAPO"])
            half = [run["curve"][len(run["curve"]) // 2 - 1]["accuracy"] for run in own]
            gap = "" if method == "PAPO" else percent([a - b for a, b in zip(_finals(own), papo, strict=True)], "+")
            lines.append(
                f"| {method} | {own[0]['rate']:g} | {percent(half)} | {percent(_finals(own))} | {gap} "
                f"| {_seconds(own):.0f} |"
            )
        lines.append("")
    _plot(folder / "study.png", starts, runs, methods)
    (folder / "results.md").write_text(text := "\n".join(lines))
    return text
