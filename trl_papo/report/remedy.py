"""Spells the `trl-papo eval` command that gives a run a fair before and after, with its prompt-blind score."""

import itertools
import json
import os
import re
import shlex
from contextlib import suppress
from dataclasses import dataclass, replace

from trl_papo.errors import PapoError
from trl_papo.report.evaluations import AS_TRAINED, DECODING, Evaluation
from trl_papo.report.pairs import final_evaluations, has_true_start
from trl_papo.report.runs import Run
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.results import PACES
from trl_papo.runs.storage import JsonObject

_DATA_BLANK, _CODE_BLANK = "HELD_OUT_FILE", "FILE.py"
_DATA = [f"dataset_{name}" for name in ("name", "config", "train_split", "test_split", "columns", "encoding")]
_CANVAS = ("diffusion_steps", "block_length", "sub_block_length")  # `eval` recalls none of these beside `lengths`
# The rest of what a folder's results were made with, each with its default.
_REST: JsonObject = {"seed": 42, "per_device_eval_batch_size": 8, "skip_unreadable_rows": False}
_REST |= dict.fromkeys(("limit", "validation_dataset_name", "code_executor", "model_revision"))


@dataclass
class Remedy:
    advice: str
    command: str | None = None


def remedy(run: Run) -> Remedy:
    """Give the command, or say why none can make the pair. It goes on from saved completions where it can."""
    if not run.settings.get("model_name_or_path"):
        return Remedy("The run has no records that name its starting model, so eval cannot score that for it.")
    if not has_true_start(run):
        return Remedy("The records name the checkpoint that the run was resumed from, and not its starting model.")
    config: JsonObject = {}  # stays empty for a script's run
    with suppress(PapoError):
        config = RunMemory.of(str(run.folder)).config
    regraded = replace(run, evaluations=[replace(each, is_stale=False) for each in run.evaluations])
    flags: JsonObject = {"model_name_or_path": str(run.folder), "with_start": True, "checkpoints": ["last"]}
    if (finals := final_evaluations(regraded)) and finals[0].settings:
        flags |= _repeated(run, finals[0], config)
    else:
        flags |= _first(run, config)
    if "output_dir" not in flags and (run.folder / "eval").exists():  # `eval` refuses to mix ways in one folder
        places = (run.folder / "eval" / f"headline{f'-{n}' * (n > 1)}" for n in itertools.count(1))
        flags["output_dir"] = str(next(place for place in places if not place.exists()))
    command = shlex.join(["trl-papo", "eval", *(word for item in flags.items() for word in _words(*item))])
    advice = "This scores the start, the trained model and a prompt-blind reply on the same rows"
    advice += ", once the run has saved a model." if run.saved_step is None else "."
    blanks = {_DATA_BLANK: "a file of rows that the run did not train on", _CODE_BLANK: "the file of that reward"}
    advice += "".join(f" For {blank}, put {what}." for blank, what in blanks.items() if blank in command)
    return Remedy(f"{advice} Then write the report again.", command)


def _first(run: Run, config: JsonObject) -> JsonObject:
    """Give the flags that `eval` cannot take from the run's records."""
    flags: JsonObject = {"load_in_4bit": True} if config.get("load_in_4bit") else {}
    task, length = config.get("task"), run.settings.get("max_completion_length")
    if task and length and re.fullmatch(r"[\w-]+", task):  # a benchmark is otherwise scored at three lengths
        flags["lengths"] = [length]
    is_scorable = bool(task or config.get("reward_funcs"))
    if is_scorable and not (config.get("validation_size") == 0 and os.path.isfile(config.get("dataset_name") or "")):
        return flags
    if earlier := next((each for each in run.evaluations if each.settings and not each.is_foreign), None):
        return flags | _scored_on(RunFolder(run.folder).move.settings(earlier.settings), config)
    flags["dataset_name"] = _DATA_BLANK
    if not is_scorable:
        flags["reward_funcs"] = [_reward(name) for name in run.settings.get("reward_funcs") or ["__main__.NAME"]]
        flags["reward_weights"] = run.settings.get("reward_weights")
    return flags


def _reward(source: str) -> str:
    """A reward model and a module's function are found again, but not what a script defined or built."""
    is_function = re.fullmatch(r"(?!__main__)([a-z_]\w*\.)+[a-z_]\w*", source)
    name = source.rpartition(".")[2]
    return source if is_function or "/" in source else f"{_CODE_BLANK}:{name if name.isidentifier() else 'NAME'}"


def _scored_on(settings: JsonObject, config: JsonObject) -> JsonObject:
    """Give the flags for an evaluation's task, data and rewards. To name the run's own data would mean all its rows."""
    task, data = settings.get("task"), settings.get("dataset_name")
    is_own_task = bool(config) and task == config.get("task")
    is_own_data = is_own_task and data == config.get("dataset_name")
    recalled = {"task": task} if is_own_task and (is_own_data or data) else {}
    recalled |= config if is_own_data else {}
    for name in ("reward_funcs", "reward_weights"):
        recalled[name] = config.get(name) if is_own_task and not task else None
    if settings.get("reward_funcs") != recalled["reward_funcs"]:
        recalled["reward_weights"] = None
    names = ("task", *_DATA, "validation_size", "reward_funcs", "reward_weights")
    return {name: settings.get(name) for name in names if settings.get(name) != recalled.get(name)}


def _repeated(run: Run, result: Evaluation, config: JsonObject) -> JsonObject:
    """Give the flags that made a result, so that `eval` adds to its folder."""
    folder = RunFolder(run.folder)
    settings, way = folder.move.settings(result.settings), json.loads(result.decoder)
    flags = _scored_on(settings, config) | {"lengths": [result.length]}
    for name, default in (DECODING | _REST | dict.fromkeys(AS_TRAINED)).items():
        value = (way if name in PACES and "decodings" in settings else settings).get(name, default)
        is_recalled = name in AS_TRAINED and name not in _CANVAS and "task" not in flags and value == config.get(name)
        has_other_default = {"prefill": settings.get("task"), "temperature": "num_generations" in way}.get(name)
        if not is_recalled and (value != default or has_other_default):
            flags[name] = value
    flags["dtype"] = settings.get("dtype")
    if re.fullmatch(r"checkpoint-\d+", name := os.path.basename(settings.get("model_name_or_path", ""))):
        flags["model_name_or_path"] = str(run.folder / name)
    elif result.step != run.last_step:  # the choice among them is made again
        among = {each.step for each in run.evaluations if (each.folder, each.split) == (result.folder, "validation")}
        flags["checkpoints"] = [step for step in folder.checkpoints if step in among] + ["last"]
    files = filter(os.path.isfile, (settings.get(name) or "" for name in ("dataset_name", "validation_dataset_name")))
    if not any(os.path.getmtime(file) > result.written for file in files):  # other rows need another folder
        flags["output_dir"] = str(run.folder / result.folder)
    return flags


def _words(name: str, value: object) -> list[str]:
    if value is None:
        return []
    if isinstance(value, list):
        return [f"--{name}", *map(str, value)]
    text = value if isinstance(value, str) else json.dumps(value)
    return (
        [f"--{name}={text}"] if text.startswith("-") else [f"--{name}"] if name == "with_start" else [f"--{name}", text]
    )
