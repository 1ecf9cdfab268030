"""Trains and evaluates a sweep's runs, each by the usual command in a process of its own."""

import json
import signal
import sys
import time
from collections.abc import Collection, Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

from trl_papo.cli.sweeping.combinations import Combination
from trl_papo.cli.sweeping.folders import claimed
from trl_papo.cli.sweeping.lanes import Lane
from trl_papo.option import Settings
from trl_papo.runs.settings import plain
from trl_papo.runs.sweep import SWEEP_LOG, SweptRun
from trl_papo.terminal import printable


@dataclass(frozen=True)
class Work:
    """One run's work."""

    combination: Combination
    folder: Path
    evaluation: Settings  # empty if it is not evaluated

    def is_done(self, record: SweptRun | None) -> bool:
        return record is not None and record.is_trained and record.evaluated_with == plain(self.evaluation)

    def for_train(self) -> Settings:
        settings = self.combination.settings | {"output_dir": str(self.folder), "resume_from_checkpoint": True}
        if name := settings.get("run_name"):  # or a tracker would show all runs under one name
            settings["run_name"] = f"{name}-{self.folder.name}"
        return settings | {"disable_tqdm": settings.get("disable_tqdm", True)}

    def for_eval(self) -> Settings:
        inside = (
            {"output_dir": str(self.folder / self.evaluation["output_dir"])} if "output_dir" in self.evaluation else {}
        )
        return self.evaluation | {"model_name_or_path": str(self.folder)} | inside


class Runner:
    """Works through the runs that no other copy of the sweep holds. A run that fails is tried once by each command."""

    def __init__(self, works: list[Work], lanes: list[Lane], scratch: Path, said: Collection[str]) -> None:
        """`scratch` is a private folder, and `said` holds the warnings that need not be passed on again."""
        self._works, self._lanes, self._scratch, self._said = works, lanes, scratch, said
        self._failures = {work.folder: record.failures for work in works if (record := SweptRun.read(work.folder))}
        self._tried: set[Path] = set()
        self._signal: int | None = None
        self._to_pass_on: list[int] = []

    def run(self) -> None:
        """Keep each lane busy until no run is free. SIGTERM and Ctrl-C are passed on, and then end this."""
        for work in self._works:  # so that a report shows the runs that are still to come
            with claimed(work.folder, work.combination):
                pass
        with ExitStack() as stack:
            for kind in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, kind, signal.signal(kind, self._stop))
            workers = [stack.enter_context(closing(self._take_turns(lane))) for lane in self._lanes]
            while workers := [worker for worker in workers if next(worker, False)]:
                if self._to_pass_on:  # here, so that a command which has just begun gets it too
                    number = self._to_pass_on.pop()
                    for lane in self._lanes:
                        lane.signal(number)
                time.sleep(0.05)
        if self._signal == signal.SIGINT:
            raise KeyboardInterrupt
        if self._signal is not None:
            print("Stopped by SIGTERM. The same command continues.", file=sys.stderr)
            raise SystemExit(128 + self._signal)

    def _stop(self, number: int, _: object) -> None:
        self._signal = number
        self._to_pass_on.append(number)

    def _is_open(self, work: Work, record: SweptRun | None) -> bool:
        failed = record is not None and record.failures > self._failures.get(work.folder, 0)
        return not (self._signal or failed or work.folder in self._tried or work.is_done(record))

    def _take_turns(self, lane: Lane) -> Generator[bool, None, None]:
        """Yield while a process runs. After each run the search starts again, since a copy may have died meanwhile."""
        while True:
            for work in (work for work in self._works if self._is_open(work, SweptRun.read(work.folder))):
                with claimed(work.folder, work.combination) as record:
                    if record is not None and self._is_open(work, record):
                        yield from self._finish(work, record, lane)
                        break
            else:
                return

    def _finish(self, work: Work, record: SweptRun, lane: Lane) -> Generator[bool, None, None]:
        self._tried.add(work.folder)  # or two copies with other settings for `eval` would take turns for ever
        record.failure = None
        record.write(work.folder)
        if not record.is_trained:
            self._say(work, f"training; its output is in {work.folder / SWEEP_LOG}")
            record.failure = yield from self._command("train", work.for_train(), work, lane)
            record.is_trained = record.failure is None
        if record.is_trained and work.evaluation and not self._signal:
            record.write(work.folder)
            self._say(work, "evaluating")
            record.failure = yield from self._command("eval", work.for_eval(), work, lane)
        if self._signal:
            record.failure = None
        elif record.failure is None:
            record.evaluated_with = plain(work.evaluation)
            self._say(work, "done")
        else:
            record.failures += 1
            self._say(work, f"FAILED: {record.failure}")
        record.write(work.folder)

    def _command(self, name: str, settings: Settings, work: Work, lane: Lane) -> Generator[bool, None, str | None]:
        """Run a command, pass its warnings on, and return why it failed, or None."""
        config = self._scratch / f"{work.folder.name}.json"  # not in the shared folder: it may hold a token
        config.write_text(json.dumps(settings, ensure_ascii=False), encoding="utf-8", errors="backslashreplace")
        refusal, last = f"trl-papo {name}: error: ", ""

        def see(line: str) -> None:
            nonlocal last
            last = last if last.startswith(refusal) else line
            if line.startswith("warning: ") and line not in self._said:
                self._say(work, line)

        words = ["trl_papo", name, "--config", str(config)]
        status = yield from lane.run(words, work.combination.environment, work.folder / SWEEP_LOG, see)
        if status < 0:
            hint = " Did the machine run out of memory?" * (-status == signal.SIGKILL)
            return f"{name}: It was ended by {signal.Signals(-status).name}.{hint}"
        return f"{name}: {last.removeprefix(refusal)}" if status else None

    def _say(self, work: Work, text: str) -> None:
        place = f"[{self._works.index(work) + 1}/{len(self._works)}]"
        print(printable(f"{place} {work.folder.name}: {text}"), file=sys.stderr, flush=True)
