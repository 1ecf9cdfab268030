"""Reads `eval`'s results, each with the keys that say which other results it can be set against."""

import json
import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from trl_papo.errors import PapoError
from trl_papo.runs import storage
from trl_papo.runs.folder import INPUTS_FILE, RESULTS_FILE, RunFolder, as_folder_name
from trl_papo.runs.results import NEWEST_VERSION, PACES, START
from trl_papo.runs.storage import JsonObject

# What decides how replies are made, each with its default. Seeds, batches and rounding leave the way the same.
DECODING: JsonObject = {
    **{"decoder": "standard", "num_generations": 1, "temperature": 0, "top_k": 0, "top_p": 1, "cfg_scale": 0},
    **{"remasking": "low_confidence", "kv_cache": "none", "stop_tokens_last": False, "load_in_4bit": False},
    **{"vote_weighting": "exp", "wino_draft_threshold": 0.6, "wino_verify_threshold": 0.9, "prefill": ""},
    **dict.fromkeys(("confidence_threshold", "editing_threshold", "max_post_steps")),
}
# Unless a flag sets these, `eval` takes them from the run.
AS_TRAINED = (
    *("diffusion_steps", "block_length", "sub_block_length", "prompt_template", "system_prompt", "as_chat"),
    *("chat_template_kwargs", "mask_token_id", "image_encoder", "image_resolution", "image_fit"),
)


@dataclass
class Score:
    """A mean with its 95% interval."""

    mean: float
    low: float
    high: float
    prompt_blind: float | None = field(default=None, compare=False)  # a lower bound
    sampled: dict[str, float] = field(default_factory=dict, compare=False)  # pass@k by rising k, then majority


@dataclass
class Evaluation:
    """One model's result on one split, decoded in one way. Two are equal when their measurements are."""

    folder: str  # within the run's
    task: str
    model: str
    step: int | None
    split: str
    length: int
    n: int
    paper: Score | None  # both are None where rewards alone were scored
    verified: Score | None
    rewards: dict[str, Score]  # by name
    reward: Score | None  # their total
    mean_length: float | None
    forward_passes: float | None
    # Each key is equal between two results, of any runs, only if that part of them is known to be the same.
    rows: str = field(default="", compare=False)
    scored_by: str = field(default="", compare=False)
    decoder: str = field(default="", compare=False)  # a JSON object, with the length and the count of samples
    is_trial: bool = field(default=False, compare=False)  # `limit` cut its rows short
    is_stale: bool = field(default=False, compare=False)  # other versions graded it
    is_foreign: bool = field(default=False, compare=False)  # of a model from elsewhere, though it lies in the run
    variant: str = field(default="", compare=False)  # what sets it apart from a plain `eval` of the run, in words
    departures: int = field(default=0, compare=False)  # how many things do, other than its data
    problems: int = field(default=0, compare=False)
    prompt_blind_reply: str | None = field(default=None, compare=False)
    written: float = field(default=0, compare=False)  # when its file last changed
    settings: JsonObject = field(default_factory=dict, compare=False, repr=False)  # of its folder

    @property
    def score(self) -> Score | None:
        """The score that counts: the verified accuracy, or else the total reward."""
        return self.verified or self.reward

    @property
    def basis(self) -> tuple[str, str, str]:
        """Two results can be set against each other just when this is equal."""
        return self.rows, self.scored_by, self.decoder

    @property
    def is_start(self) -> bool:
        return (self.model, self.step) == (START, 0) and not self.is_foreign


def read_evaluations(folder: Path, run: RunFolder, trained: JsonObject) -> list[Evaluation]:
    """Read the results in one of a run's evaluation folders. `trained` holds the run's own settings."""
    file = folder / RESULTS_FILE
    stored = storage.parse_versioned(file.read_bytes(), file, NEWEST_VERSION)
    settings, results, place = stored.get("settings", {}), stored["results"], folder.relative_to(run.path).as_posix()
    is_usual_place = re.fullmatch(rf"eval/{re.escape(as_folder_name(stored['task']))}(-checkpoint-\d+)?", place)
    is_foreign = not is_usual_place and _is_elsewhere(settings.get("model_name_or_path"), run)
    moved, trained = run.move.settings(settings), run.move.settings(trained)
    # A folder may hold results with digests beside older ones without. Its splits never change their rows.
    rows = _digests(folder) | {each["split"]: each["rows"] for each in results if "rows" in each}
    scorers = {_scorer(each, stored): each["scored_by"] for each in results if "scored_by" in each}
    found = []
    for number, result in enumerate(results):
        scorer, way = _scorer(result, stored), _way(result, settings)
        words = _departures(result, way, moved, trained)
        words += [] if is_usual_place or place == "eval" else [f"in {place}"]
        data = moved.get("dataset_name" if result["split"] == "test" else "validation_dataset_name")
        named = [] if data in (None, trained.get("dataset_name")) else [f"on {os.path.basename(data)}"]
        is_graded = "verified" in result or "reward" not in result
        problems, limit = int(result.get("problems", result["n"])), settings.get("limit")
        found.append(
            Evaluation(
                folder=place,
                task=str(stored["task"]),
                model=str(result["model"]),
                step=None if result["step"] is None else int(result["step"]),
                split=str(result["split"]),
                length=int(result["length"]),
                n=int(result["n"]),
                paper=_score(result["paper"]) if is_graded else None,
                verified=_score(result["verified"]) if is_graded else None,
                rewards={name: _score(each, "mean") for name, each in result.get("rewards", {}).items() if each["n"]},
                reward=_score(result["reward"], "mean") if "reward" in result else None,
                mean_length=storage.finite(result["mean_length"]),
                forward_passes=storage.finite(result["forward_passes"]),
                rows=result.get("rows") or rows.get(result["split"]) or f"{folder} {result['split']} {result['n']}",
                scored_by=result.get("scored_by") or (scorers.get(scorer, scorer) if scorer else f"{file} {number}"),
                decoder=json.dumps(way, sort_keys=True),
                is_trial=limit is not None and result["n"] >= limit,
                is_stale=bool(result.get("stale")),
                is_foreign=is_foreign,
                variant=", ".join(named + words),
                departures=len(words),
                problems=problems,
                prompt_blind_reply=result.get("prompt_blind_reply"),
                written=file.stat().st_mtime,
                settings=settings,
            )
        )
    return found


def _is_elsewhere(model: str | None, run: RunFolder) -> bool:
    """A path that is found nowhere is taken for a place that the run has been moved from."""
    if model is None or not os.path.isdir(model):
        return False
    home = re.sub(r"/checkpoint-\d+\Z", "", os.path.realpath(model))
    return home not in map(os.path.realpath, [run.move.now, *run.move.before])


def _digests(folder: Path) -> dict[str, str]:
    with suppress(OSError, PapoError, KeyError):
        stored = storage.parse_object((folder / INPUTS_FILE).read_bytes(), folder)["digests"]
        return {name.split()[0]: digest for name, digest in stored.items() if name.endswith(" data or prompts")}
    return {}


def _scorer(result: JsonObject, stored: JsonObject) -> str | None:
    """Name what scored a result, without a digest. A user's own code may have changed, so it gets no name."""
    settings, versions = stored.get("settings", {}), stored.get("versions", {})
    code, weights = [settings.get("task") or "none"], None
    if "verified" not in result:
        parts = [each["mean"] or 0 for each in result["rewards"].values()]
        code, weights = code + (settings.get("reward_funcs") or []), settings.get("reward_weights") or [1] * len(parts)
        total = sum(weight * part for weight, part in zip(weights, parts, strict=False))
        if not math.isclose(total, result["reward"]["mean"], abs_tol=1e-9):  # the settings are of a later `eval`
            return None
        weights = dict(zip(result["rewards"], map(float, weights), strict=False))
    if result.get("stale") or not all(re.fullmatch(r"[\w-]+", name) for name in code):
        return None
    return json.dumps([stored["task"], code, weights, versions.get("graders"), versions.get("math-verify")])


def _way(result: JsonObject, settings: JsonObject) -> JsonObject:
    """Give the length, and each setting of the decoder that is not at its default."""
    # In a folder of several paces, each result names its own.
    own: JsonObject = settings | (dict.fromkeys(PACES) if "decodings" in settings else {})
    schedule = settings.get("lengths", {}).get(str(result["length"]), {})
    own |= {"block_length": schedule.get("block_length"), "diffusion_steps": schedule.get("steps")}
    own |= {"num_generations": result.get("num_generations")} | result.get("decoding", {})
    if own.get("confidence_threshold") is not None:
        own["diffusion_steps"] = None
    names = [name for name in (*DECODING, *AS_TRAINED) if own.get(name) not in (None, DECODING.get(name))]
    whole = {name: int(own[name]) for name in names if isinstance(own[name], float) and own[name].is_integer()}
    return {"length": result["length"]} | {name: own[name] for name in names} | whole


def _departures(result: JsonObject, way: JsonObject, moved: JsonObject, trained: JsonObject) -> list[str]:
    listed = result.get("decoding", {})
    names = [name for name in DECODING if name in way and name != "prefill"]  # each task has its own prefill
    names += [name for name in AS_TRAINED if name in listed or moved.get(name) not in (None, trained.get(name))]
    words = [f"{name} {_brief(way[name])}" for name in names if name in way]
    if moved.get("limit") is not None:
        words.append(f"limit {moved['limit']}")
    return words


def _brief(value: object) -> str:
    text = value if isinstance(value, str) and re.fullmatch(r"\w+", value) else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 40 else f"{text[:39]}…"


def _score(stored: JsonObject, mean: str = "accuracy") -> Score:
    average, low, high = (storage.finite(stored[key]) for key in (mean, "low", "high"))
    if average is None or low is None or high is None:
        raise ValueError(f"the score {stored} is not three numbers")
    names = sorted((name for name in stored if re.fullmatch(r"pass@\d+", name)), key=lambda name: int(name[5:]))
    sampled = {name: value for name in [*names, "majority"] if (value := storage.finite(stored.get(name))) is not None}
    return Score(average, low, high, storage.finite(stored.get("prompt_blind")), sampled)
