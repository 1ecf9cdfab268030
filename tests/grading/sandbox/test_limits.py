"""Every candidate here ends by itself and stays small, so a broken limit fails a test and harms nothing."""

import os
import signal
import subprocess
import sys

import pytest

from tests.grading.sandbox.support import both_modes, eventually, holds, needs_sandbox, running, unique_sleep
from tests.shared import ROOT
from trl_papo.grading.sandbox.bubblewrap import site_packages

MEGABYTE = 1 << 20

SPAWN = """
import subprocess
children = []
try:
    for _ in range(100):
        children.append(subprocess.Popen({command}, start_new_session=True))
except BlockingIOError:
    pass
"""


@both_modes
def test_an_endless_loop_is_stopped(isolated):
    loop = "import time\nwhile time.process_time() < {}:\n    pass"
    assert holds(loop.format(0.1), isolated=isolated, cpu_seconds=1)
    assert not holds(loop.format(4), isolated=isolated, cpu_seconds=1)


@both_modes
def test_a_candidate_that_waits_and_ignores_signals_is_stopped(isolated):
    code = "import signal, time\nsignal.signal(signal.SIGTERM, signal.SIG_IGN)\ntime.sleep(5)"
    assert not holds(code, isolated=isolated, wall_seconds=0.3)


@both_modes
def test_runaway_memory_is_refused(isolated):
    code = (
        "kept = []\ntry:\n    for _ in range(40):\n        kept.append(bytes(10 << 20))\nexcept MemoryError:\n    pass"
    )
    assert holds(code, "0 < len(kept) < 20", isolated, memory_bytes=200 * MEGABYTE)


@both_modes
def test_memory_spread_over_processes_counts_together(isolated):
    code = "import os, time\nfor _ in range(2):\n    os.fork()\nkept = b'x' * (60 << 20)\ntime.sleep({})"
    assert holds(code.format(0), isolated=isolated, memory_bytes=1000 * MEGABYTE)
    assert not holds(code.format(8), isolated=isolated, memory_bytes=160 * MEGABYTE)


@both_modes
def test_a_process_that_keeps_spawning_is_refused_and_leaves_nothing(isolated):
    command = unique_sleep()
    # Without namespaces the user's other processes share the count, and they come and go.
    claim = "0 < len(children) < 16" if isolated else "len(children) < 100"
    survived = holds(SPAWN.format(command=command), claim, isolated, processes=16)
    assert survived
    assert running(command) == 0


@both_modes
def test_a_candidate_cannot_raise_its_limits(isolated):
    code = (
        "import resource\ntry:\n    resource.setrlimit(resource.RLIMIT_CPU, (99, 99))\nexcept ValueError:\n    no = 1"
    )
    assert holds(code, "no", isolated)


@both_modes
def test_a_file_cannot_grow_past_its_limit(isolated):
    code = "import os\ntry:\n    open('big', 'wb').write(bytes(4 << 20))\nexcept OSError:\n    pass"
    assert holds(code, "os.path.getsize('big') == 1 << 20", isolated, file_bytes=MEGABYTE)


@needs_sandbox
def test_many_files_cannot_outgrow_the_limits_together():
    code = "import time\nfor i in range(100):\n    open(str(i), 'wb').write(bytes(2 << 20))\ntime.sleep(5)"
    assert not holds(code, folder_bytes=8 * MEGABYTE, memory_bytes=150 * MEGABYTE)


@both_modes
def test_a_flood_of_output_is_dropped_and_does_not_fail_the_candidate(isolated, capfd):
    code = "import sys\nfor _ in range(50):\n    print('x' * 2**20)\n    print('x' * 2**20, file=sys.stderr)"
    assert holds(code, isolated=isolated, file_bytes=MEGABYTE)
    assert capfd.readouterr() == ("", "")


@both_modes
def test_threads_and_worker_processes_work_within_the_limits(isolated):
    code = "from multiprocessing import Pool\nwith Pool(2) as pool:\n    result = pool.map(abs, [-1, -2])"
    assert holds(code, "result == [1, 2]", isolated)


@both_modes
@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "killed"])
def test_nothing_outlives_the_parent(isolated, signal_number, tmp_path):
    command = unique_sleep()
    code = f"import subprocess\nsubprocess.run({command}, start_new_session=True)"
    script = (
        "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from trl_papo.grading.sandbox.runner import Candidate, CodeRunner\n"
        f"CodeRunner({not isolated}).shares([Candidate({code!r} + '#' * i, 'def test(): pass') for i in range(200)])"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path), "LOCAL_WORLD_SIZE": "9999"}
    parent = subprocess.Popen([sys.executable, "-c", script], cwd=ROOT, env=environment, stderr=subprocess.DEVNULL)
    try:
        assert eventually(lambda: running(command))
        parent.send_signal(signal_number)
        parent.wait(15)
    finally:
        parent.kill()
    assert eventually(lambda: not running(command), 5)
    assert eventually(lambda: not list(tmp_path.iterdir()), 5)


@needs_sandbox
@pytest.mark.skipif(os.getuid() != 0, reason="the other tests already run as an ordinary user")
def test_the_limit_on_processes_holds_for_an_ordinary_user_too():
    code = SPAWN.format(command=unique_sleep())
    script = (
        "import threading\nfrom trl_papo.grading.sandbox.process import Limits, run_candidate\n"
        "tests = 'import solution\\ndef test(): assert 0 < len(solution.children) < 16'\n"
        f"outcome = run_candidate({code!r}, tests, isolated=True, limits=Limits(processes=16), stop=threading.Event())"
        "\nprint(outcome.share)"
    )
    user = {"user": 65534, "group": 65534, "extra_groups": [], "cwd": "/", "capture_output": True, "text": True}
    user["env"] = {"PATH": "/usr/bin:/bin", "PYTHONPATH": os.pathsep.join([str(ROOT), *site_packages()])}
    for python in (sys.executable, "/usr/bin/python3"):
        trial = ["bwrap", "--unshare-all", "--ro-bind", "/", "/", python, "-c", "import trl_papo.tasks"]
        if subprocess.run(trial, **user).returncode == 0:
            result = subprocess.run([python, "-c", script], **user)
            assert result.stdout == "1.0\n", result.stderr
            return
    pytest.skip("an ordinary user cannot run bubblewrap, or Python with this checkout, here")
