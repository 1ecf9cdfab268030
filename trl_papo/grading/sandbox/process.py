"""Runs one candidate in a fresh sandbox and reads its report."""

import contextlib
import dataclasses
import marshal
import os
import secrets
import selectors
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import IO

from trl_papo.grading.sandbox import bubblewrap

_REPORT_BYTES = 1 << 20
_GRACE_SECONDS = 10  # For a slow start, before the supervisor's own clock runs.
_SPARE_UIDS = 0x7000_0000  # A range that neither distributions nor systemd hand out.


@dataclasses.dataclass(frozen=True)
class Limits:
    """What one candidate may use for all of its tests."""

    cpu_seconds: int = 10  # The limit that normally bites: a busy machine does not shorten it.
    wall_seconds: float = 30
    memory_bytes: int = 2 << 30
    processes: int = 32  # Threads count too.
    file_bytes: int = 16 << 20
    folder_bytes: int = 64 << 20
    open_files: int = 128


class StartError(Exception):
    """The candidate never ran, so it has no score."""


@dataclasses.dataclass(frozen=True)
class Outcome:
    share: float
    messages: str  # What bubblewrap and Python said, for when something is wrong.


def run_candidate(
    code: str, tests: str, *, isolated: bool, limits: Limits, stop: threading.Event, show_errors: bool = False
) -> Outcome:
    """Run the pytest module `tests` against the module `code`. Setting `stop` ends the run early."""
    if sys.platform != "linux":
        raise StartError("it needs Linux")
    token = secrets.token_hex(16)
    # A thread's id is unique on the machine, so parallel candidates do not share an allowance of processes.
    uid = _SPARE_UIDS + threading.get_native_id() if _is_real_root() else None
    job = dataclasses.asdict(limits) | {"code": code, "tests": tests, "token": token, "uid": uid}
    job |= {"isolated": isolated, "show_errors": show_errors, "site_packages": bubblewrap.site_packages()}
    try:
        with contextlib.ExitStack() as stack:
            if isolated:
                line, scripts = bubblewrap.command(limits.folder_bytes, uid is not None), Path(bubblewrap.SCRIPTS)
                folder = bubblewrap.FOLDER
            else:
                line, scripts = [], Path(__file__).parent
                folder = stack.enter_context(tempfile.TemporaryDirectory("-trl-papo", ignore_cleanup_errors=True))
            message = marshal.dumps(job | {"folder": folder})
            process = subprocess.Popen(
                [*line, bubblewrap.interpreter(), "-S", "-B", str(scripts / "supervisor.py")],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                bufsize=0,
                cwd="/" if isolated else folder,
                env=_environment(folder),
                start_new_session=True,  # No terminal to reach, and a group of its own to end.
            )
            output = _converse(process, message, limits.wall_seconds + _GRACE_SECONDS, stop)
    except (OSError, subprocess.SubprocessError) as error:
        raise StartError(str(error)) from error
    return _read_report(output.decode(errors="replace"), token)


def _is_real_root() -> bool:
    """Root in a rootless container is an ordinary user to the kernel."""
    if os.getuid() != 0:
        return False
    mapping = Path("/proc/self/uid_map")
    return not mapping.exists() or mapping.read_text().split()[:3] == ["0", "0", str(2**32 - 1)]


def _environment(folder: str) -> dict[str, str]:
    return {
        "PATH": "/usr/bin:/bin",
        "HOME": folder,
        "TMPDIR": folder,
        "LD_LIBRARY_PATH": os.path.join(sys.base_prefix, "lib"),  # A relocated Python finds libpython this way.
        "PYTHONUTF8": "1",
        "PYTHONHASHSEED": "0",  # The order of a set must not decide a score.
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        # Thread pools and per-thread heaps would use up the limits on a machine with many cores.
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "MALLOC_ARENA_MAX": "1",
    }


def _converse(process: subprocess.Popen[bytes], job: bytes, seconds: float, stop: threading.Event) -> bytes:
    """Send the job and collect the output. However this ends, the process has gone."""
    assert process.stdin is not None and process.stdout is not None
    try:
        with contextlib.suppress(BrokenPipeError):  # Its last words say why.
            while job:
                job = job[process.stdin.write(job) :]
        return _collect(process.stdout, seconds, stop)
    finally:
        # Ask first: without namespaces, only the supervisor can find a process that has left the group.
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(b"stop")
        process.stdin.close()
        process.stdout.close()
        deadline = time.monotonic() + _GRACE_SECONDS
        # WNOWAIT keeps the group's id ours until the group has been ended.
        while not os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            if time.monotonic() > deadline:
                break
            time.sleep(0.001)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _collect(stream: IO[bytes], seconds: float, stop: threading.Event) -> bytes:
    output = bytearray()
    deadline = time.monotonic() + seconds
    with selectors.DefaultSelector() as selector:  # select() fails in a trainer with over 1024 open files.
        selector.register(stream, selectors.EVENT_READ)
        while time.monotonic() < deadline and not stop.is_set():
            if selector.select(0.1):
                if not (chunk := stream.read(1 << 16)):
                    break
                output += chunk[: _REPORT_BYTES - len(output)]
    return bytes(output)


def _read_report(output: str, token: str) -> Outcome:
    """Only lines behind the token count, so neither printed text nor an exit status earns anything."""
    lines = output.split("\n")
    report = [line.removeprefix(f"{token} ") for line in lines if line.startswith(token)]
    messages = " ".join(line.strip() for line in lines if line and not line.startswith(token))[-400:]
    if "started" not in report:
        raise StartError(messages or "it ended, or hung, without a message")
    total = next((line.removeprefix("total ") for line in report if line.startswith("total ")), "")
    if not (total.isascii() and total.isdigit() and len(total) < 7 and int(total)):
        return Outcome(0.0, messages)
    reported = set(report)
    return Outcome(sum(f"passed {index}" in reported for index in range(int(total))) / int(total), messages)
