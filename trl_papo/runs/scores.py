"""Finds what `eval` has measured of one model of a run."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from trl_papo.errors import PapoError
from trl_papo.runs import storage
from trl_papo.runs.folder import RESULTS_FILE, STATE_FILE, RunFolder
from trl_papo.runs.memory import RunMemory
from trl_papo.runs.notes import Score, public_name
from trl_papo.runs.results import NEWEST_VERSION, START, decoding_name


def scores_of(model: Path, memory: RunMemory) -> list[Score]:
    """List the results in a run's folder that are of the weights in `model`, which is the run or a checkpoint."""
    run, step = RunFolder.around(model), RunFolder(model).trained_steps
    checkpoint = step
    if run.path == model.absolute() and memory.settings.get("load_best_model_at_end"):
        checkpoint = None
        with suppress(OSError, ValueError, KeyError):
            checkpoint = json.loads((model / STATE_FILE).read_bytes())["best_global_step"]
    scores: list[Score] = []
    for folder in run.evaluations:
        with suppress(OSError, PapoError, KeyError, TypeError):  # a damaged file costs only its own scores
            stored = storage.parse_versioned((file := folder / RESULTS_FILE).read_bytes(), file, NEWEST_VERSION)
            for result in stored["results"]:
                wanted = checkpoint if result["model"].startswith("checkpoint-") else step
                if (
                    result["step"] == wanted
                    and (result["model"], result["step"]) != (START, 0)
                    and "stale" not in result
                ):
                    scores += _scores(stored, result)
    return list(dict.fromkeys(scores))


def _scores(stored: storage.JsonObject, result: storage.JsonObject) -> Iterator[Score]:
    settings = stored["settings"]
    data = (result["split"] != "test" and settings.get("validation_dataset_name")) or settings.get("dataset_name")
    values = {f"{name} accuracy": result[name]["accuracy"] for name in ("paper", "verified") if name in result}
    values |= {"mean reward": result["reward"]["mean"]} if "reward" in result else {}
    count = result.get("num_generations", 1)
    if count > 1:
        values = {f"{measure} over {count} samples": value for measure, value in values.items()}
        name = "verified" if "verified" in result else "reward"
        labels = {f"pass@{count}": f"pass@{count}", "majority": f"majority of {count}"}
        values |= {
            f"{name} accuracy, {label}": result[name][key] for key, label in labels.items() if key in result[name]
        }
    pace = f", {decoding_name(result)}" if "decoding" in result else ""
    for measure, value in values.items():
        if storage.finite(value) is not None:
            task, data = os.path.basename(stored["task"]), data and public_name(data)
            yield Score(task, data, result["split"], result["n"], result["length"], measure + pace, value)
