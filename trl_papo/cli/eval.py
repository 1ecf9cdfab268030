"""`trl-papo eval`: scores a model, an adapter or a run on a task."""

from trl_papo.cli.launch import LaunchOptions, relaunch
from trl_papo.cli.parsing import parse_settings
from trl_papo.errors import PapoError
from trl_papo.evaluation.decoding import DecodingConfig
from trl_papo.evaluation.options import EvalOptions
from trl_papo.evaluation.runner import Evaluation
from trl_papo.option import build
from trl_papo.runs.folder import RESULTS_FILE
from trl_papo.runs.results import Result
from trl_papo.tasks import TaskOptions, get_task
from trl_papo.terminal import printable

_HEADINGS = ["model", "split", "length", "n", "paper %", "verified %", "tokens", "passes"]


def _cells(result: Result) -> list[str]:
    scores = [
        f"{100 * score['accuracy']:.1f} ({100 * score['low']:.1f}-{100 * score['high']:.1f})"
        for score in (result["paper"], result["verified"])
    ]
    means = [f"{result[name]:.1f}" for name in ("mean_length", "forward_passes")]
    return [printable(result["model"]), result["split"], str(result["length"]), str(result["n"]), *scores, *means]


def _table(results: list[Result]) -> str:
    rows = [_HEADINGS, *map(_cells, results)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(cell.ljust(widths[i]) if i < 2 else cell.rjust(widths[i]) for i, cell in enumerate(row))
        for row in rows
    ]
    lines += ["", "Brackets hold 95% intervals. Tokens and forward passes are means over the rows."]
    if any(result["split"] == "validation" for result in results):
        lines.append("Each length's test row is for the checkpoint that scored best on validation.")
    return "\n".join(lines)


def main(argv: list[str]) -> None:
    settings = parse_settings(
        [EvalOptions, TaskOptions, DecodingConfig, LaunchOptions],
        argv,
        command="eval",
        description="Score a model, an adapter or a run on a task. Run it again to continue after an interruption.",
        example="trl-papo eval --model_name_or_path runs/gsm8k --task gsm8k --lengths 256",
    )
    if "max_completion_length" in settings:
        if "lengths" in settings:
            raise PapoError("lengths and max_completion_length both set the canvas; keep one.")
        settings["lengths"] = [settings["max_completion_length"]]
    task = get_task(build(TaskOptions, settings))
    decoding, options = build(DecodingConfig, settings), build(EvalOptions, settings)
    evaluation = Evaluation(options, decoding, task)
    relaunch("eval", argv, settings)
    results = evaluation.run()
    evaluation.state.print(f"{_table(results)}\nSaved in {printable(str(evaluation.store.folder / RESULTS_FILE))}")
    evaluation.state.destroy_process_group()
