import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from trl_papo.errors import PapoError
from trl_papo.grading import math_pool
from trl_papo.grading.math_pool import MathPool

TOWER = ("5", "\\boxed{\\frac{9^{9^{9^{9^{9}}}-2}-9}{12}}")
RIGHT, WRONG = ("\\frac{1}{2}", "\\boxed{0.5}"), ("\\frac{1}{2}", "\\boxed{0.6}")


@pytest.fixture
def pool():
    pool = MathPool(cpu_seconds=1)
    yield pool
    pool.close()


def test_an_endless_answer_is_wrong_and_the_next_is_graded_as_usual_off_the_main_thread(pool):
    assert pool.verify([WRONG]) == [False]
    first = pool.workers[0].process
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(pool.verify, [TOWER, RIGHT]).result() == [False, True]
    assert first.returncode < 0


def test_threads_get_their_own_verdicts_from_one_reused_worker(pool):
    batches = [[(f"\\frac{{{n}}}{{2}}", f"\\boxed{{{k / 2}}}") for k in range(4)] for n in range(4)]
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(pool.verify, batches)) == [[k == n for k in range(4)] for n in range(4)]
    assert len(pool.workers) == 1


def test_a_large_batch_is_spread_over_workers_and_keeps_its_order(pool, monkeypatch):
    monkeypatch.setattr(math_pool, "worker_count", lambda: 2)
    assert pool.verify([("3", f"\\boxed{{{n}/2}}") for n in range(20)]) == [n == 6 for n in range(20)]
    assert len(pool.workers) == 2


def test_only_the_latest_verdicts_are_remembered(pool, monkeypatch):
    monkeypatch.setattr(math_pool, "_CACHED_VERDICTS", 1)
    assert pool.verify([WRONG, RIGHT, WRONG]) == [False, True, False]
    pool.close()
    assert pool.verify([RIGHT]) == [True] and not pool.workers
    assert pool.verify([WRONG]) == [False] and pool.workers


def test_a_worker_that_died_while_idle_costs_no_verdict(pool):
    pool.verify([WRONG])
    pool.workers[0].process.kill()
    pool.workers[0].process.wait()
    assert pool.verify([RIGHT]) == [True]


def test_a_broken_installation_is_an_error_and_not_a_score_of_zero(pool, tmp_path, monkeypatch):
    (tmp_path / "math_verify.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(PapoError, match="math-verify did not start"):
        pool.verify([RIGHT])


def _state(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except (FileNotFoundError, ProcessLookupError):
        return "Z"


def _wait_for(pid, state):
    deadline = time.monotonic() + 20
    while _state(pid) != state and time.monotonic() < deadline:
        time.sleep(0.02)
    return _state(pid) == state


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_busy_worker_ends_when_its_parent_is_killed(tmp_path):
    script = tmp_path / "unguarded.py"  # no __main__ guard: a worker that imported it would never answer
    script.write_text(
        "from trl_papo.grading.math_pool import MathPool\n"
        f"pool = MathPool(cpu_seconds=60)\npool.verify([{RIGHT!r}])\n"
        f"print(pool.workers[0].process.pid, flush=True)\npool.verify([{TOWER!r}])\n"
    )
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE) as parent:
        worker = int(parent.stdout.readline())
        time.sleep(0.3)
        was_busy = _wait_for(worker, "R")
        parent.kill()
    ended = _wait_for(worker, "Z")
    if not ended:
        os.kill(worker, 9)
    assert was_busy and ended
