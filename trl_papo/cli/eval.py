"""`trl-papo eval`: scores a model, an adapter or a run on a task, or by rewards."""

import os
import sys

from trl_papo.cli.launch import LaunchOptions, process_count, relaunch
from trl_papo.cli.parsing import parse_settings
from trl_papo.errors import PapoError
from trl_papo.evaluation.decoding import DecodingConfig
from trl_papo.evaluation.options import EvalOptions
from trl_papo.evaluation.paces import PaceOptions, paces_of
from trl_papo.evaluation.plan import EvalPlan
from trl_papo.evaluation.recall import recall
from trl_papo.evaluation.runner import Evaluation
from trl_papo.evaluation.splits import task_for
from trl_papo.evaluation.tables import results_tables
from trl_papo.handover.describing import memory_of
from trl_papo.option import Settings, build
from trl_papo.runs.folder import RESULTS_FILE
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.results import Result
from trl_papo.tasks import TaskOptions
from trl_papo.terminal import printable

SETTINGS = (EvalOptions, TaskOptions, PaceOptions, DecodingConfig, LaunchOptions)
COMMON = {
    "model_name_or_path": "a model, an adapter or a run",
    "task": "gsm8k, math500, ... or file.py:name",
    "dataset_name": "a file, a folder or a hub id to score on",
    "reward_funcs": "rewards to report, such as file.py:name",
    "lengths": "canvas lengths",
    "diffusion_steps": "denoising steps; several give a curve",
    "num_generations": "samples of each row, for pass@k and a vote",
    "best_checkpoints": "score only the best few by the training log",
    "checkpoints": "or only these: updates, or `last`",
    "with_start": "also score the model that the run began with",
    "limit": "use only the first rows",
    "per_device_eval_batch_size": "prompts in one forward pass",
    "load_in_4bit": "a 4-bit base",
    "output_dir": "where results go",
    "dry_run": "check, and say how much work there is",
}


def _table(results: list[Result], plan: EvalPlan) -> str:
    lines = [results_tables(results, plan.splits[-1].split)]
    if plan.test is None:
        lines.append("These are rows that training held out. There is no test set; name one with --dataset_name.")
    elif len(plan.candidates) > 1:
        each = "Each length's test row" if len(plan.paces) == 1 else "The test row of each length and decoding"
        lines.append(f"{each} is for the checkpoint that scored best on validation.")
    return "\n".join(lines)


def plan_of(flags: Settings, memory: RunMemory | None = None) -> EvalPlan:
    """Plan the evaluation that the flags ask for. `memory` stands in for the records of the model's run."""
    if "max_completion_length" in flags:
        if "lengths" in flags:
            raise PapoError("lengths and max_completion_length both set the canvas; keep one.")
        flags = flags | {"lengths": [flags["max_completion_length"]]}
    named = build(EvalOptions, flags)
    recalled = recall(flags, memory or memory_of(named.model_name_or_path, named.model_revision))
    settings = recalled.taken | flags
    paces = paces_of(settings)
    options, decoding = build(EvalOptions, settings), build(DecodingConfig, settings | vars(paces[0]))
    task = task_for(build(TaskOptions, settings), options.reward_funcs or ())
    return EvalPlan(options, decoding, paces, task, recalled)


def main(argv: list[str]) -> None:
    flags = parse_settings(
        SETTINGS,
        argv,
        command="eval",
        description="Score a model, an adapter or a run. A run's folder needs no other flag.\n"
        "Run it again to continue after an interruption.",
        example="trl-papo eval --model_name_or_path runs/gsm8k --best_checkpoints 3",
        common=COMMON,
    )
    plan = plan_of(flags)
    ahead = plan.describe(int(os.environ.get("WORLD_SIZE", 0)) or process_count(flags))
    if plan.options.dry_run:
        print(printable(f"{ahead}\n{plan.rehearse()}"))
        return
    relaunch("eval", argv, flags)
    evaluation = Evaluation(plan)
    evaluation.state.print(printable(ahead), file=sys.stderr)
    results = evaluation.run()
    evaluation.state.print(printable(f"{_table(results, plan)}\nSaved in {plan.folder / RESULTS_FILE}"))
    evaluation.state.destroy_process_group()
