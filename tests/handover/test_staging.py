"""However a merge or a conversion is stopped, no hidden copy stays. One that is under way is left alone."""

import errno
import fcntl
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from trl_papo.disk import staged

WRITER = """import sys
from pathlib import Path
from trl_papo.disk import staged
with staged(Path("first").absolute()) as folder:
    (folder / "model.safetensors").write_text("weights")
    print(flush=True)
    sys.stdin.readline()"""


@pytest.fixture
def writer():
    with subprocess.Popen([sys.executable, "-c", WRITER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield process


def names():
    return {path.name for path in Path().iterdir()}


def write_second():
    with staged(Path("second").absolute()):
        pass


def test_sigterm_leaves_nothing(writer):
    writer.terminate()
    assert writer.wait() == 128 + signal.SIGTERM and names() == set()


def test_what_sigkill_leaves_goes_with_the_next_one_for_any_target(writer):
    writer.kill()
    writer.wait()
    Path(".mine.partial").mkdir()
    Path(".old.0123456789ab.partial/inner").mkdir(parents=True)  # an earlier release's, which has no lock
    write_second()
    assert names() == {"second", ".mine.partial"}


def test_a_live_process_keeps_its_folder(writer):
    write_second()
    writer.communicate(b"\n")
    assert names() == {"first", "second"} and [path.name for path in Path("first").iterdir()] == ["model.safetensors"]


def test_without_locks_nothing_is_deleted_and_the_folder_is_named(monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    Path(".old.0123456789ab.partial").mkdir()
    with pytest.warns(UserWarning, match=r"\.old\.0123456789ab\.partial is still being written"):
        write_second()
    assert names() == {"second", ".old.0123456789ab.partial"}
