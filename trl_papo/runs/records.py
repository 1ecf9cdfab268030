"""Writes a run's records while it trains: its settings, its log and a few trajectories."""

import logging
import os
import platform
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path

import yaml

from trl_papo import __version__
from trl_papo.disk import write_atomically
from trl_papo.runs import storage
from trl_papo.runs.folder import RunFolder
from trl_papo.runs.places import earlier_places
from trl_papo.runs.samples import CycleSample, encode_sample
from trl_papo.runs.settings import plain
from trl_papo.runs.storage import JsonObject
from trl_papo.terminal import printable

logger = logging.getLogger(__name__)

MAX_SAMPLES = 8
ACROSS_PROMPTS, WITHIN_PROMPTS = "similarity/across_prompts", "similarity/within_prompts"  # keys of the log
_LIBRARIES = ("trl", "transformers", "torch", "peft", "accelerate", "datasets", "deepspeed", "math-verify")


class RunRecorder:
    """Keeps `output_dir/records`. Use it on the main process only. A failure warns once and never raises."""

    def __init__(self, output_dir: str | os.PathLike[str]) -> None:
        self._folder = RunFolder(Path(output_dir)).records
        self._early_lines: list[JsonObject] | None = []  # None once `start` has been called
        self._origin: float | None = None  # the clock's reading at wall time 0; None while nothing is recorded
        self._samples: list[int] = []
        self._warned = False

    def start(self, settings: Mapping[str, object], step: int, config: Mapping[str, object] | None = None) -> None:
        """Begin a fresh run (step 0), or resume one and forget what was recorded after `step`."""
        early, self._early_lines = self._early_lines or [], None
        self._origin = None  # if the folder cannot be prepared, adding to it would mix two runs
        with self._never_raising():
            self._folder.mkdir(parents=True, exist_ok=True)
            run_file, log_file = self._folder / storage.RUN_FILE, self._folder / storage.LOG_FILE
            first_step, lines = step, []
            folders = [os.path.abspath(self._folder.parent), *(earlier_places(self._folder) if step else ())]
            if step > 0 and run_file.exists() and log_file.exists():
                first_step = min(step, storage.parse_versioned(run_file.read_bytes(), run_file)["first_step"])
                lines = [line for line in storage.read_log(log_file) if line["step"] <= step]
            for stored in storage.sample_steps(self._folder):
                if step == 0 or stored > step:
                    storage.sample_path(self._folder, stored).unlink()
            self._samples = storage.sample_steps(self._folder)
            elapsed = max((line["time"] for line in lines), default=0.0)
            storage.write_log(log_file, lines + [{**line, "time": elapsed} for line in early])
            run = {
                "format_version": storage.FORMAT_VERSION,
                "first_step": first_step,
                "folders": list(dict.fromkeys(folders)),
                "settings": plain(settings),
                "versions": _versions(),
            }
            write_atomically(run_file, storage.to_json(run))
            if config is not None:
                write_atomically(self._folder / storage.CONFIG_FILE, yaml.safe_dump(plain(config)).encode())
            elif step == 0:
                (self._folder / storage.CONFIG_FILE).unlink(missing_ok=True)
            self._origin = time.monotonic() - elapsed

    def log(self, step: int, metrics: Mapping[str, object]) -> None:
        """Append one line. Lines that come before `start` wait in memory for it."""
        with self._never_raising():
            line = {"step": step, "metrics": {key: storage.finite(value) for key, value in metrics.items()}}
            if self._early_lines is not None:
                self._early_lines.append(line)
            elif self._origin is not None:
                line["time"] = round(time.monotonic() - self._origin, 3)
                with (self._folder / storage.LOG_FILE).open("r+b") as file:
                    file.seek(-1, os.SEEK_END)
                    torn = file.read(1) != b"\n"
                    file.write(b"\n" * torn + storage.to_json(line) + b"\n")

    def wants_sample(self, step: int) -> bool:
        """True at first, and then each time the run has grown by a sixteenth."""
        if self._origin is None:
            return False
        if not self._samples:
            return True
        first, last = self._samples[0], self._samples[-1]
        return step - last >= max(1, (last - first) / (2 * MAX_SAMPLES))

    def add_sample(self, sample: CycleSample) -> None:
        """Store the sample and, past `MAX_SAMPLES`, drop the one whose neighbours are closest together."""
        if self._origin is None:
            return
        with self._never_raising():
            # Counted even if the write fails, so that a full disk does not cost a sample in every cycle.
            steps = self._samples = sorted({*self._samples, sample.step})
            while len(steps) > MAX_SAMPLES:
                crowded = min(range(1, len(steps) - 1), key=lambda index: steps[index + 1] - steps[index - 1])
                storage.sample_path(self._folder, steps.pop(crowded)).unlink(missing_ok=True)
            if sample.step in steps:
                write_atomically(storage.sample_path(self._folder, sample.step), encode_sample(sample))

    @contextmanager
    def _never_raising(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # no record is worth a training run
            if not self._warned:
                self._warned = True
                logger.warning(
                    printable(
                        f"Could not write the report's records in {self._folder} ({type(error).__name__}: {error}). "
                        "Training goes on; `trl-papo report` will show less."
                    )
                )


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "trl-papo": __version__}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions
