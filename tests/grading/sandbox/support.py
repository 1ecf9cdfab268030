"""Shared by the tests that run code."""

import contextlib
import random
import subprocess
import threading
import time
from pathlib import Path

import pytest

from trl_papo.grading.sandbox.process import Limits, run_candidate


def _why_bubblewrap_fails():
    """Asks bubblewrap itself, so that a fault in our own code fails the tests instead of skipping them."""
    line = ["bwrap", "--unshare-pid", "--unshare-net", "--ro-bind", "/", "/", "--proc", "/proc", "true"]
    try:
        result = subprocess.run(line, capture_output=True, text=True, timeout=30)
    except OSError as error:
        return str(error)
    return (result.stderr.strip() or "it failed") if result.returncode else None


_CAUSE = _why_bubblewrap_fails()
needs_sandbox = pytest.mark.skipif(_CAUSE is not None, reason=f"bubblewrap cannot start here: {_CAUSE}")
both_modes = pytest.mark.parametrize(
    "isolated", [pytest.param(True, marks=needs_sandbox, id="sandbox"), pytest.param(False, id="limits-only")]
)


def share(code, tests, isolated=True, **limits):
    return run_candidate(code, tests, isolated=isolated, limits=Limits(**limits), stop=threading.Event()).share


def holds(code, claim="True", isolated=True, **limits):
    """Whether `code` runs to its end, and `claim` is then true of its names."""
    return share(code, f"from solution import *\ndef test_claim():\n    assert {claim}", isolated, **limits) == 1


def unique_sleep():
    """A command that ends by itself, and that no other process on the machine is running."""
    return ["sleep", f"25.{random.SystemRandom().randrange(10**12)}"]


def running(command):
    count = 0
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            count += path.read_bytes() == "".join(f"{word}\0" for word in command).encode()
    return count


def eventually(condition, seconds=15):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True
