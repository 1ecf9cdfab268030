"""Divides a machine into lanes, in each of which one command runs at a time."""

import contextlib
import json
import os
import select
import subprocess
import sys
from collections.abc import Callable, Generator
from pathlib import Path

from trl_papo.cli.launch import visible_gpus
from trl_papo.errors import PapoError
from trl_papo.option import Settings

Devices = dict[str, str]  # the environment variables that confine a process to some devices


def share_devices(each: int | None, settings: Settings) -> list[Devices]:
    """Divide the visible GPUs, or else the CPU's cores, into groups of `each`. Unset, one group has them all."""
    if each is None:
        return [{}]
    gpus = visible_gpus(settings)
    count = gpus or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
    if not 1 <= each <= count:
        raise PapoError(
            f"devices_per_run={each} must be from 1 to {count}, the number of {'GPUs' if gpus else 'cores'}."
        )
    if not gpus:
        return [{"OMP_NUM_THREADS": str(each), "MKL_NUM_THREADS": str(each)}] * (count // each)
    names = (os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(gpus)))).split(",")
    return [
        {"CUDA_VISIBLE_DEVICES": ",".join(names[first : first + each])} for first in range(0, gpus - each + 1, each)
    ]


class Lane:
    """Runs commands on some devices. Closing it ends the one that is running."""

    def __init__(self, devices: Devices) -> None:
        preload = ["preload"] * (sys.platform == "linux" and not visible_gpus({}))
        words = [sys.executable, "-P", "-m", "trl_papo.cli.sweeping.starter", *preload]
        self._devices = devices | {"PYTHONUNBUFFERED": "1"}
        self._starter = subprocess.Popen(
            words, env=os.environ | self._devices, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )

    def run(
        self, words: list[str], environment: dict[str, str], log: Path, see: Callable[[str], None]
    ) -> Generator[bool, None, int]:
        """Run `python -m WORDS`, and yield until it has ended.

        Args:
            words: The module and its arguments.
            environment: More variables for it. They cannot change its devices.
            log: The file to which its output is added.
            see: Is called with each line of that output.

        Returns:
            Its exit status, or the negative number of the signal that ended it.
        """
        assert self._starter.stdout is not None
        with log.open("a+b") as written:
            self._send({"words": words, "environment": environment | self._devices, "log": str(log)})
            rest, has_ended = b"", False
            while not has_ended:
                yield True
                has_ended = bool(select.select([self._starter.stdout], [], [], 0)[0])
                *lines, rest = (rest + written.read() + b"\n" * has_ended).replace(b"\r", b"\n").split(b"\n")
                for line in filter(bytes.strip, lines):
                    see(line.decode(errors="replace").rstrip())
        if not (status := self._starter.stdout.readline()):
            raise PapoError("The process that starts the sweep's runs has ended. The same command continues.")
        return int(status)

    def signal(self, number: int) -> None:
        """Pass a signal on to the command that is running."""
        self._send(number)

    def _send(self, request: object) -> None:
        assert self._starter.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # `run` finds that it has ended
            self._starter.stdin.write(json.dumps(request).encode() + b"\n")

    def close(self) -> None:
        self._starter.communicate()
