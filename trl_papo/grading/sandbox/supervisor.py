"""Forks one candidate under its limits, watches it, and ends every process that it started.

Run as a script, where trl_papo cannot be imported. The job arrives on standard input; anything more there, or its
end, means stop. The report goes to standard output, each line behind the job's token.
"""

import contextlib
import ctypes
import importlib
import marshal
import os
import resource
import select
import signal
import site
import sys
import time
from collections.abc import Iterator
from types import SimpleNamespace

_POLL_SECONDS = 0.05
_PR_SET_DUMPABLE, _PR_SET_KEEPCAPS, _PR_SET_CHILD_SUBREAPER, _PR_SET_NO_NEW_PRIVS, _PR_CAP_AMBIENT = 4, 8, 36, 38, 47
_PR_CAP_AMBIENT_RAISE, _CAP_DAC_OVERRIDE, _CAPABILITY_VERSION = 2, 1, 0x20080522
_libc = ctypes.CDLL(None)


def _prctl(*arguments: int) -> None:
    _libc.prctl(*map(ctypes.c_ulong, [*arguments, 0, 0, 0][:5]))


def _processes() -> Iterator[SimpleNamespace]:
    for name in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as file:
            fields = file.read().rpartition(b")")[2].split()  # From the third field of proc_pid_stat(5).
            yield SimpleNamespace(
                pid=int(name),
                parent=int(fields[1]),
                threads=int(fields[17]),
                memory=int(fields[21]) * resource.getpagesize(),
                uid=os.fstat(file.fileno()).st_uid,
            )


def _descendants() -> list[SimpleNamespace]:
    children: dict[int, list[SimpleNamespace]] = {}
    for process in _processes():
        children.setdefault(process.parent, []).append(process)
    found = children.pop(os.getpid(), [])
    for process in found:
        found.extend(children.pop(process.pid, []))
    return found


def _leave_root(job: SimpleNamespace) -> None:
    """Become a user of our own, since the kernel exempts root from the limit on processes."""
    if job.isolated:
        os.chmod(job.folder, 0o777)
    _prctl(_PR_SET_KEEPCAPS, not job.isolated)
    os.setgroups([])
    os.setgid(job.uid)
    os.setuid(job.uid)
    if not job.isolated:
        # Python may live under /root, so keep root's access to files, and none of its other powers.
        files = 1 << _CAP_DAC_OVERRIDE
        _libc.capset((ctypes.c_uint32 * 2)(_CAPABILITY_VERSION, 0), (ctypes.c_uint32 * 6)(files, files, files))
        _prctl(_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_RAISE, _CAP_DAC_OVERRIDE)


def _confine(job: SimpleNamespace) -> None:
    _prctl(_PR_SET_DUMPABLE, 1)
    with contextlib.suppress(OSError), open("/proc/self/oom_score_adj", "w") as file:
        file.write("1000")  # When the machine runs out of memory, the candidate goes before the trainer.
    if job.uid is not None:
        try:
            _leave_root(job)
        except PermissionError:
            if job.isolated:
                raise
    _prctl(_PR_SET_NO_NEW_PRIVS, 1)
    # The kernel counts a user's threads, so those that exist already come on top of the allowance.
    running = sum(p.threads for p in _processes() if p.uid == os.getuid() and p.pid != os.getpid())
    for kind, value in [
        (resource.RLIMIT_NPROC, running + job.processes),
        (resource.RLIMIT_CPU, job.cpu_seconds),
        (resource.RLIMIT_AS, job.memory_bytes),
        (resource.RLIMIT_FSIZE, job.file_bytes),
        (resource.RLIMIT_NOFILE, job.open_files),
        (resource.RLIMIT_CORE, 0),
    ]:
        ceiling = resource.getrlimit(kind)[1]
        limit = value if ceiling == resource.RLIM_INFINITY else min(value, ceiling)
        resource.setrlimit(kind, (limit, limit))


def _run_candidate(job: SimpleNamespace) -> None:
    harness = importlib.import_module("harness")
    sys.path[:] = [job.folder, *sys.path[1:], *job.site_packages]
    site.setquit()
    _confine(job)
    channel = os.dup(1)

    def send(line: str) -> None:
        os.write(channel, f"\n{job.token} {line}\n".encode())

    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1) if job.show_errors else (0, 1, 2):
        os.dup2(nowhere, stream)
    send("started")
    harness.run_tests(job.code, job.tests, send)


def _within_limits(job: SimpleNamespace) -> bool:
    """The kernel limits each process; this limits their sum."""
    family = _descendants()
    memory = sum(process.memory for process in family)
    if job.isolated:  # The folder lives in memory, and an old bubblewrap cannot cap it.
        folder = os.statvfs(job.folder)
        memory += (folder.f_blocks - folder.f_bfree) * folder.f_frsize
    # Twice the allowance: normally the kernel has refused long before, and the candidate may carry on.
    return memory <= job.memory_bytes and len(family) <= 2 * job.processes


def _end_descendants() -> None:
    """Orphans are handed to this process, so once it has no child, nothing is left."""
    with contextlib.suppress(ChildProcessError):
        while True:
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
            for process in _descendants():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(process.pid, signal.SIGKILL)
            time.sleep(0.001)


def main() -> None:
    parent = os.getppid()
    job = SimpleNamespace(**marshal.load(sys.stdin.buffer))
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    _prctl(_PR_SET_DUMPABLE, 0)  # The candidate cannot attach to this process.
    finished, running = os.pipe()  # `finished` becomes readable when the candidate's processes have all gone.
    candidate = os.fork()
    if candidate == 0:
        try:
            _run_candidate(job)
        except Exception:
            sys.excepthook(*sys.exc_info())
        finally:
            os._exit(0)  # Waits for none of the candidate's threads or exit handlers.
    os.close(running)
    deadline = time.monotonic() + job.wall_seconds
    try:
        while not select.select([0, finished], [], [], _POLL_SECONDS)[0]:
            ended = os.waitpid(candidate, os.WNOHANG)[0]
            if ended or time.monotonic() > deadline or os.getppid() != parent or not _within_limits(job):
                break
    finally:
        if not job.isolated:  # In the sandbox this is process 1, and the kernel ends the rest with it.
            _end_descendants()
            importlib.import_module("shutil").rmtree(job.folder, ignore_errors=True)


if __name__ == "__main__":
    main()
    os._exit(0)
