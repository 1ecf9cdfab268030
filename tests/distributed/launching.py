"""Starts processes for the tests: on loopback, with a time limit, and leaving none behind."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import psutil

from trl_papo.cli.launch import CONFIGS

ROOT = Path(__file__).parents[2]
TIMEOUT = 600  # seconds; reached only by a hang


@contextlib.contextmanager
def started(*arguments, sees_gpu=False):
    """Python with these arguments, its output and errors in one pipe."""
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    environment = {**os.environ, **loopback, "PYTHONPATH": str(ROOT)} | (
        {} if sees_gpu else {"CUDA_VISIBLE_DEVICES": ""}
    )
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=ROOT, env=environment, **pipes) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for member in (*psutil.Process(process.pid).children(recursive=True), process):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()


def ended(process):
    output = process.communicate(timeout=TIMEOUT)[0]
    return process.returncode, output


def run(*arguments):
    with started(*arguments) as process:
        return ended(process)


def accelerate_launch(mode, *flags):
    return ["-m", "accelerate.commands.launch", "--config_file", CONFIGS[mode], "--num_processes", 2, *flags]
