"""What a candidate can see: bubblewrap's command line, and the parts of Python that it lets in."""

import functools
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

FOLDER = "/tmp"
SCRIPTS = "/runner"
# Not all of /usr: container images keep projects in /usr/src.
_SYSTEM = ["/usr/bin", "/usr/lib", "/usr/lib64", "/usr/local/lib", "/usr/share/zoneinfo", "/etc/ld.so.cache"]
_OFTEN_LINKS = ["/bin", "/lib", "/lib64"]
_LIBS = {"lib", sys.platlibdir}


def interpreter() -> str:
    """The real Python behind any virtual environment."""
    return os.path.realpath(getattr(sys, "_base_executable", sys.executable))


def site_packages() -> list[str]:
    """Installed packages only. The working folder, PYTHONPATH and editable installs are the user's own files."""
    folders = [path for path in sys.path if Path(path).name in ("site-packages", "dist-packages")]
    return [os.path.realpath(path) for path in folders if os.path.isdir(path)]


def visible_paths() -> list[str]:
    """Library folders rather than whole prefixes, since a prefix can be a home folder or a checkout."""
    python = [interpreter(), sysconfig.get_path("stdlib"), *site_packages()]
    python += [os.path.join(prefix, name) for prefix in (sys.base_prefix, sys.base_exec_prefix) for name in _LIBS]
    paths = {*_SYSTEM, *python, *map(os.path.realpath, python)}
    paths.update(path for path in _OFTEN_LINKS if not os.path.islink(path))
    paths = set(filter(os.path.exists, paths))
    return sorted(path for path in paths if not any(str(parent) in paths for parent in Path(path).parents))


@functools.cache
def _can_cap_folders(program: str) -> bool:
    return b"--size" in subprocess.run([program, "--help"], capture_output=True, timeout=30).stdout


def command(folder_bytes: int, as_root: bool) -> list[str]:
    """Everything that comes before the program to run."""
    program = shutil.which("bwrap")
    if program is None:
        raise FileNotFoundError("bwrap is not on the PATH; install the bubblewrap package")
    line = [program, "--unshare-pid", "--unshare-net", "--unshare-ipc", "--unshare-uts", "--unshare-cgroup-try"]
    line += ["--as-pid-1", "--die-with-parent", "--hostname", "sandbox", "--cap-drop", "ALL"]
    # A user namespace would hold root alone, and the supervisor needs another user to hand the candidate to.
    line += ["--cap-add", "CAP_SETUID", "--cap-add", "CAP_SETGID"] if as_root else ["--unshare-user"]
    line += ["--size", str(folder_bytes)] if _can_cap_folders(program) else []
    line += ["--tmpfs", FOLDER, "--chdir", FOLDER, "--proc", "/proc"]
    mounts = [("--ro-bind", path, path) for path in visible_paths()]
    mounts += [("--symlink", os.readlink(path), path) for path in _OFTEN_LINKS if os.path.islink(path)]
    mounts += [("--dev-bind", f"/dev/{name}", f"/dev/{name}") for name in ("null", "zero", "random", "urandom")]
    mounts.append(("--symlink", FOLDER, "/dev/shm"))
    for name in ("supervisor.py", "harness.py"):
        mounts.append(("--ro-bind", str(Path(__file__).with_name(name)), f"{SCRIPTS}/{name}"))
    # Left to itself, bubblewrap may make a mount's parents private to root.
    for parent in sorted({str(parent) for *_, target in mounts for parent in Path(target).parents} - {"/"}):
        line += ["--dir", parent]
    return [*line, *(word for mount in mounts for word in mount), "--remount-ro", "/"]
