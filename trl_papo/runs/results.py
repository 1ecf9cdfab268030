"""An evaluation's folder: completions, results, and what they were made from. docs/evaluation.md gives the format."""

import json
import os
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path

from trl_papo import __version__
from trl_papo.data.digests import without_pictures
from trl_papo.data.record import Row
from trl_papo.disk import locked, write_atomically
from trl_papo.errors import PapoError
from trl_papo.runs.folder import INPUTS_FILE, RESULTS_FILE
from trl_papo.runs.places import Move
from trl_papo.runs.storage import JsonObject, parse_versioned

FORMAT_VERSION = 1
NEWEST_VERSION = 2  # of results with several samples or paces, which a reader of version 1 would mix up
PACES = ("diffusion_steps", "confidence_threshold")  # the settings in which one folder's results may differ
_LIBRARIES = ("torch", "transformers", "peft", "trl", "math-verify")
_WHEN_ABSENT = {"editing_threshold": None, "num_generations": 1}  # any other setting that a folder lacks was off
GRADERS = "3"  # raised whenever a built-in grader's or reward's verdict on some completion changes
WRITTEN = ("completion", "completion_length", "forward_passes", "completion_ids", "predictions", "thought_opened")
START = "start"  # the name of the model that a run began with
WEIGHTS_OF = "weights of "  # and a model's name make the name of its digest

Result = JsonObject


def _as_json(value: object) -> str:
    """A user's column may hold dates, or an image's bytes, of which a digest is enough."""
    return json.dumps(value, default=lambda each: sha256(each).hexdigest() if isinstance(each, bytes) else str(each))


@dataclass(frozen=True)
class Digest:
    """The digest of one of an evaluation's inputs."""

    value: str
    stored_as: Callable[[str], bool]  # whether release 425b67a or 138ba78 would have stored this digest for the input

    def matches(self, stored: str) -> bool:
        return stored == self.value or self.stored_as(stored)


class Store:
    """Only the main process has one."""

    def __init__(self, folder: Path, task: str) -> None:
        self.folder, self.task = folder, task
        self.settings: JsonObject = {}
        self.versions = {"trl-papo": __version__, "graders": GRADERS, **{name: version(name) for name in _LIBRARIES}}
        self.results: list[Result] = []

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._writing():
            self.folder.mkdir(parents=True, exist_ok=True)
        with locked(self.folder, f"Another eval is writing to {self.folder}; wait, or set output_dir."):
            yield

    def _read(self, name: str) -> JsonObject:
        path = self.folder / name
        return parse_versioned(path.read_bytes(), path, NEWEST_VERSION) if path.exists() else {}

    def stored_settings(self) -> JsonObject:
        return self._read(RESULTS_FILE).get("settings", {})

    def begin(
        self, settings: JsonObject, free: Collection[str], inputs: dict[str, Digest], holds: Callable[[Result], bool]
    ) -> None:
        """Take over what the folder holds, if it was made in the same way.

        The settings in `free` may differ. A result for which `holds` is false is marked as stale.
        """
        stored, known = self._read(RESULTS_FILE), self._read(INPUTS_FILE)
        self.settings, digests = settings, {name: digest.value for name, digest in inputs.items()}
        if stored.get("results") or any(path.stat().st_size for path in self.folder.glob("*.jsonl")):
            if not stored.keys() >= {"settings", "versions", "results"} or "digests" not in known:
                raise self._mixing(f"files with no whole {RESULTS_FILE} and {INPUTS_FILE} to say how they were made")
            if stored.get("task") != self.task:
                raise self._mixing(f"completions made with task={stored.get('task')!r}, and this run has {self.task!r}")
            self._follow_move(stored, known["digests"], inputs)
            for name, value in settings.items():
                before = stored["settings"].get(name, _WHEN_ABSENT.get(name, value and None))
                if name not in free and before != value:
                    hint = f". To keep both there, give {name} two or more values" * (name in PACES)
                    raise self._mixing(f"completions made with {name}={before!r}, and this run has {value!r}{hint}")
            for name, digest in inputs.items():
                if not digest.matches(known["digests"].get(name, digest.value)):
                    raise self._mixing(f"completions made with other {name}")
            if changed := [name for name, now in self.versions.items() if stored["versions"].get(name) != now]:
                warnings.warn(f"{self.folder} was begun with other versions of {', '.join(changed)}.", stacklevel=2)
            self.results = [
                each | {"stale": True} if changed or not holds(each) else each for each in stored["results"]
            ]
            pace = {name: settings[name] for name in PACES if settings[name] is not None}
            if pace and "decodings" in settings and "decodings" not in stored["settings"]:
                self.results = [each | {"decoding": pace} for each in self.results]
            digests = known["digests"] | digests
            self.settings = settings | {"lengths": stored["settings"]["lengths"] | settings["lengths"]}
        self._write(INPUTS_FILE, FORMAT_VERSION, digests=digests)
        self._write_results()

    def _follow_move(self, stored: JsonObject, digests: dict[str, str], inputs: dict[str, Digest]) -> None:
        """If the model's folder has moved since, rewrite what was stored as if it had always been where it is."""
        old, new = stored["settings"].get("model_name_or_path"), self.settings["model_name_or_path"]
        if old in (None, new):
            return
        old_name, new_name = Path(old).name, Path(new).name  # a single model is named after its folder
        renamed = {WEIGHTS_OF + new_name if key == WEIGHTS_OF + old_name else key: own for key, own in digests.items()}
        shared = [
            key for key in inputs.keys() & renamed.keys() if key.startswith(WEIGHTS_OF) and key != WEIGHTS_OF + START
        ]
        went_along = self.folder.resolve().is_relative_to(Path(new).resolve())
        if any(inputs[key].matches(renamed[key]) for key in shared) if shared else went_along:
            stored["settings"] = Move(new, [old]).settings(stored["settings"]) | {"model_name_or_path": new}
            stored["results"] = [
                result | {"model": new_name} if result["model"] == old_name else result for result in stored["results"]
            ]
            digests.clear()
            digests.update(renamed)

    def completions(self, name: str, rows: list[Row]) -> list[Row]:
        """The saved lines, which are the first of `rows`. A last line that a kill has torn is cut off."""
        path = self.folder / name
        content = path.read_bytes() if path.exists() else b""
        if (whole := content.rfind(b"\n") + 1) < len(content):
            with self._writing():
                os.truncate(path, whole)
        lines = []
        for number, text in enumerate(content[:whole].splitlines()):
            try:
                line = json.loads(text)
                saved, row = without_pictures(line), without_pictures(rows[number])  # a picture's path may change
                own = [name for name in row if name not in WRITTEN]
                if _as_json([saved[name] for name in own]) != _as_json([row[name] for name in own]):
                    raise ValueError("it is another row")
                if not line.keys() >= {"completion", "completion_length", "forward_passes"}:
                    raise ValueError("a column is missing")
            except (ValueError, LookupError, TypeError) as error:
                raise PapoError(
                    f"{path}, line {number + 1} is not as eval wrote it; delete that line and all after it."
                ) from error
            lines.append(line)
        return lines

    def append(self, name: str, lines: list[Row]) -> None:
        with self._writing(), (self.folder / name).open("a", encoding="utf-8") as file:
            file.writelines(_as_json(line) + "\n" for line in lines)

    def graded(self, key: Result) -> Result | None:
        """The stored result that has these fields, unless it is stale."""
        found = (each for each in self.results if key.items() <= each.items() and _slot(each) == _slot(key))
        return next((each for each in found if "stale" not in each), None)

    def record(self, result: Result) -> None:
        """A length and a pace have one test result, so a newly chosen checkpoint's replaces the one before."""
        self.results = [other for other in self.results if _slot(other) != _slot(result)]
        self.results = sorted([*self.results, result], key=table_order)
        self._write_results()

    def _write_results(self) -> None:
        is_plain = self.settings["num_generations"] == 1 and "decodings" not in self.settings
        content = {"task": self.task, "settings": self.settings, "versions": self.versions, "results": self.results}
        self._write(RESULTS_FILE, FORMAT_VERSION if is_plain else NEWEST_VERSION, **content)

    def _write(self, name: str, format_version: int, **content: object) -> None:
        text = json.dumps({"format_version": format_version, **content}, indent=1)
        with self._writing():
            write_atomically(self.folder / name, text.encode() + b"\n")

    def _mixing(self, found: str) -> PapoError:
        return PapoError(f"{self.folder} holds {found}. Set another output_dir, or move that folder away.")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise PapoError(
                f"Cannot write to {self.folder}: {error.strerror}. Mend that and run this again, or set output_dir."
            ) from error


def decoding_name(result: Result) -> str:
    """Spell the pace of a result, which is empty unless its folder holds several."""
    return ", ".join(f"{name.rpartition('_')[2]} {value}" for name, value in result.get("decoding", {}).items())


def _slot(result: Result) -> tuple[str, int, str, str | None]:
    is_chosen = result["split"] == "test" and (result["model"], result["step"]) != (START, 0)
    return result["split"], result["length"], decoding_name(result), None if is_chosen else result["model"]


def table_order(result: Result) -> tuple[float, ...]:
    steps, threshold = (result.get("decoding", {}).get(name, 0) for name in PACES)
    return result["split"] == "test", result["length"], threshold, steps, result["step"] or 0
