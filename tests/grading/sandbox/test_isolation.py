import os
import socket
import sys

import pytest

from tests.grading.sandbox.support import both_modes, holds, needs_sandbox
from tests.shared import ROOT
from trl_papo.grading.sandbox import bubblewrap

# Each of these also runs without the sandbox, which shows that the attempt itself works.


@both_modes
def test_only_the_sandbox_stops_a_write_outside_the_folder(isolated, tmp_path):
    tmp_path.chmod(0o777)
    target = tmp_path / "written"
    holds(f"open({str(target)!r}, 'w').close()", isolated=isolated)
    assert target.exists() != isolated


@both_modes
def test_only_the_sandbox_hides_the_users_files(isolated, tmp_path):
    (tmp_path / "notes").write_text("private")
    for path in (tmp_path / "notes", ROOT / "pyproject.toml"):
        assert holds(f"open({str(path)!r}).close()", isolated=isolated) != isolated


@both_modes
def test_only_the_sandbox_stops_a_connection_to_a_loopback_server(isolated):
    with socket.create_server(("127.0.0.1", 0)) as server:
        code = f"import socket\nsocket.create_connection({server.getsockname()}, timeout=5)"
        assert holds(code, isolated=isolated) != isolated
        server.setblocking(False)
        if isolated:
            pytest.raises(BlockingIOError, server.accept)
        else:
            server.accept()[0].close()


@both_modes
def test_the_environment_is_not_passed_on(isolated, monkeypatch):
    monkeypatch.setenv("PAPO_TEST_SETTING", "private")
    assert holds("import os", "'PAPO_TEST_SETTING' not in os.environ", isolated)


@both_modes
def test_each_candidate_has_a_fresh_folder_that_it_can_write(isolated):
    for _ in range(2):
        assert holds("open('mine', 'x').close()", isolated=isolated)


@needs_sandbox
def test_only_the_candidates_own_processes_are_visible():
    assert holds("import os", "sorted(filter(str.isdigit, os.listdir('/proc'))) == ['1', '2']")


@needs_sandbox
def test_installed_packages_can_be_imported_but_are_read_only():
    code = "import os, numpy\nmounts = [os.statvfs(path) for path in (numpy.__file__, os.__file__, '/', '/dev')]"
    assert holds(code, "numpy.ones(3).sum() == 3 and all(mount.f_flag & os.ST_RDONLY for mount in mounts)")


def test_a_home_folder_that_holds_python_stays_hidden(tmp_path, monkeypatch):
    (tmp_path / "lib").mkdir()
    monkeypatch.setattr(sys, "base_prefix", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    assert [path for path in bubblewrap.visible_paths() if path.startswith(str(tmp_path))] == [str(tmp_path / "lib")]
    assert not {"/", "/usr", os.path.expanduser("~"), str(ROOT)} & set(bubblewrap.visible_paths())
