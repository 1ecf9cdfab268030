"""Runs the study of docs/algorithms.md, with `trl-papo sft`, `sweep` and `report`. Run it from the project's root.

    python benchmarks/study.py [search | falls | precision | final] [--output_dir runs/study]

`search` tries the settings from which each method's were picked. `falls` tries remedies for runs that fall back after
their peak. `precision` compares bf16 with float32. `final` gives the results, and needs idle cores. Each continues
where it stopped, and writes its tables.
"""

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import sync_playwright
from study_rows import ABLATIONS, FALLS, LEADING, ON_REPEATS_ALONE, ROWS, SEARCHED

from trl_papo.runs.folder import RunFolder

STUDY, TASKS = Path("examples/study"), {"chain": 16, "order": 12, "repeats": 12}  # each with its canvas
STARTS, SEEDS, FEW_SEEDS = (0, 1), range(10), range(3)
TUNING_START, TUNING_SEEDS = 100, [100]


def python(*words):
    subprocess.run([sys.executable, *map(str, words)], check=True)


def command(*words):
    python("-m", "trl_papo", *words)


def listed(name, values):
    return f"{name}={','.join(map(str, values))}"


def start(folder, task, seed):
    """Give the folder of a starting model, which is trained on first use."""
    path, random = folder / f"starts/{task}-{seed}", folder / f"starts/random-{seed}"
    if not RunFolder(path).has_model:
        python(STUDY / "toy.py", random, seed)
        own = ["--task", f"{STUDY / task}.py:{task.title()}", "--max_completion_length", TASKS[task], "--seed", seed]
        command("sft", "--config", STUDY / "start.yaml", *own, "--model_name_or_path", random, "--output_dir", path)
    return path


def config(folder, name, settings):
    """Write a row's settings as a config. Every row has as many cycles and measurements as `study.yaml` gives."""
    mu, file = settings["num_iterations"], folder / "rows" / name
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(json.dumps(settings | {"max_steps": 24 * mu, "eval_steps": 4 * mu, "logging_steps": mu}))
    return file


def sweep(folder, stage, task, rows, starts, seeds, *more):
    varied = [
        listed("config", (config(folder, name, settings) for name, settings in rows.items())),
        listed("model_name_or_path", (start(folder, task, seed) for seed in starts)),
        listed("seed", seeds),
    ]
    shared = ["--config", STUDY / "study.yaml", STUDY / f"{task}.yaml", "--devices_per_run", 1]
    command("sweep", *shared, "--output_dir", folder / stage / task, "--vary", *varied, *more)


def table(folder, name, sweeps, baseline=None):
    """Write the table in which each seed's score is its mean over the sweeps' tasks and starting models."""
    against = ["--baseline", folder / "rows" / baseline] if baseline else []
    command("report", *sweeps, "--mean_over", "model_name_or_path", *against, "--output", file := folder / f"{name}.md")
    file.write_text(file.read_text().replace(f"{folder / 'rows'}/", ""))


def figure(folder):
    """Take a picture of the leading methods' curves on the chain, from a report on one starting model's runs."""
    methods = [name for name in LEADING if name not in ABLATIONS]
    runs = [run for name in methods for run in (folder / "final/chain").glob(f"config-{name}_model_*-chain-1_*")]
    command("report", *runs, "--output", file := (folder / "chain.html").resolve())
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_viewport_size({"width": 1100, "height": 900})
        page.goto(file.as_uri())
        page.wait_for_selector("body[data-ready]")
        page.locator("#training").screenshot(path=folder / "study.png")


def say_falls(label, runs):
    """Count the runs whose validation accuracy ended more than 10 points below its peak."""
    logs = [json.loads((run / "trainer_state.json").read_text())["log_history"] for run in runs]
    curves = [[line["eval_accuracy"] for line in log if "eval_accuracy" in line] for log in logs]
    print(f"{label}: {sum(max(curve) - curve[-1] > 0.1 for curve in curves)} of {len(curves)} runs fell back")


TUNING = ("--dataset_config", "tuning", "--evaluate", "false")


def search(folder):
    for task in TASKS:
        sweep(folder, "search", task, SEARCHED, [TUNING_START], TUNING_SEEDS, *TUNING)
    table(folder, "search", [folder / "search" / task for task in TASKS])


def falls(folder):
    remedies = "lr_scheduler_type=constant,linear", "max_grad_norm=1.0,0.2"
    rows = {name: ROWS[name] for name in FALLS}
    sweep(folder, "falls", "chain", rows, [TUNING_START], range(100, 105), *remedies, *TUNING)
    command("report", folder / "falls/chain", "--output", folder / "falls.md")
    for schedule in ("constant", "linear"):
        say_falls(schedule, (folder / "falls/chain").glob(f"*lr_scheduler_type-{schedule}*"))


def precision(folder):
    rows = {name: ROWS[name] for name in ("papo", "papo_committed")}
    sweep(folder, "precision", "chain", rows, [0], range(5), "bf16=false,true", "--eval_config", STUDY / "eval.yaml")
    command("report", folder / "precision/chain", "--output", folder / "precision.md")


def final(folder):
    for names, seeds in ((LEADING, SEEDS), ([name for name in ROWS if name not in LEADING], FEW_SEEDS)):
        for task in TASKS:
            rows = {name: ROWS[name] for name in names} | (ON_REPEATS_ALONE if task == "repeats" else {})
            sweep(folder, "final", task, rows, STARTS, seeds, "--eval_config", STUDY / "eval.yaml")
    for baseline in ("papo", "papo_committed", "papo-no-process-uniform"):
        table(folder, f"all-against-{baseline}", [folder / "final" / task for task in TASKS], baseline)
        for task in TASKS:
            table(folder, f"{task}-against-{baseline}", [folder / "final" / task], baseline)
    for task in TASKS:
        say_falls(task, (folder / "final" / task).glob("config-*"))
    figure(folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    stages = {stage.__name__: stage for stage in (search, falls, precision, final)}
    parser.add_argument("stage", nargs="?", default="final", choices=stages)
    parser.add_argument("--output_dir", type=Path, default=Path("runs/study"))
    args = parser.parse_args()
    stages[args.stage](args.output_dir)


if __name__ == "__main__":
    main()
