import os
import sys
import threading
import types

import pytest

from tests.grading.sandbox.support import needs_sandbox
from trl_papo.errors import PapoError
from trl_papo.grading.cores import worker_count
from trl_papo.grading.sandbox.runner import Candidate, CodeRunner

TESTS = "import solution\ndef test_x():\n    assert solution.x == 1"


@pytest.fixture
def own_runner(monkeypatch):
    """Makes a runner whose executor passes the readiness check and then calls the given function."""

    def make(function):
        module = types.SimpleNamespace(run=lambda code, tests: 0.5 if "double" in code else function(code, tests))
        monkeypatch.setitem(sys.modules, "own_executor", module)
        return CodeRunner(code_executor="own_executor.run")

    return make


@needs_sandbox
def test_scores_come_back_in_order():
    codes = ["x = 1", "x = 2", "x = (", "x = 1", "x = 2 - 1"]
    assert CodeRunner().shares([Candidate(code, TESTS) for code in codes]) == [1, 0, 0, 1, 1]


def test_text_that_does_not_compile_is_never_run(own_runner, recwarn):
    texts = ["", " \n", "def f(:", "return 1", "\0", "x = '\ud800'", "(" * 9999, "-" * 9999 + "1", "x = 1\n" * 99999]
    texts += ["1 is 1\nreturn", "x" + ".x" * 30000]
    runner = own_runner(lambda code, tests: 1)
    assert runner.shares([Candidate(text, TESTS) for text in texts]) == [0] * len(texts)
    assert not recwarn


def test_equal_candidates_run_once(own_runner):
    calls = []
    runner = own_runner(lambda *candidate: calls.append(candidate) or 0.25)
    batch = [Candidate("x = 1", TESTS), Candidate("x = 1", TESTS), Candidate("x = 1", TESTS + " + 1")]
    assert runner.shares(batch) == runner.shares(batch) == [0.25] * 3
    assert sorted(calls) == batch[1:]


def test_candidates_run_in_parallel(own_runner, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2})
    monkeypatch.delenv("LOCAL_WORLD_SIZE", raising=False)
    together = threading.Barrier(3, timeout=10)
    runner = own_runner(lambda code, tests: together.wait() / 2)
    assert sorted(runner.shares([Candidate(f"x = {i}", TESTS) for i in range(3)])) == [0, 0.5, 1]


@pytest.mark.parametrize(("ranks", "expected"), [("", 16), ("8", 2), ("64", 1), ("0", 16)])
def test_the_processes_of_a_machine_share_its_cores(ranks, expected, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(16)))
    monkeypatch.setenv("LOCAL_WORLD_SIZE", ranks)
    assert worker_count() == expected


@pytest.mark.parametrize("script", [None, "#!/bin/sh\necho 'bwrap: No permissions' >&2\nexit 1"])
def test_a_sandbox_that_cannot_start_is_refused_with_both_ways_out(script, tmp_path, monkeypatch):
    if script:
        (tmp_path / "bwrap").write_text(script)
        (tmp_path / "bwrap").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    cause = "No permissions" if script else "install the bubblewrap package"
    with pytest.raises(PapoError, match=f"{cause}.*unsafe_no_sandbox.*code_executor"):
        CodeRunner().check_ready()
    assert CodeRunner(unsafe_no_sandbox=True).shares([Candidate("x = 1", TESTS)]) == [1]


@needs_sandbox
def test_a_sandbox_that_breaks_during_a_run_is_not_scored_as_zero(tmp_path, monkeypatch):
    runner = CodeRunner()
    runner.check_ready()
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(PapoError, match="cannot start"):
        runner.shares([Candidate("x = 1", TESTS)])


@pytest.mark.parametrize("result", [None, "1", 2, -0.1, float("nan")])
def test_an_executor_must_return_a_share(own_runner, result):
    with pytest.raises(PapoError, match="own_executor.run.*from 0 to 1"):
        own_runner(lambda code, tests: result).shares([Candidate("x = 1", TESTS)])


def test_an_executor_that_passes_everything_is_refused():
    with pytest.raises(PapoError, match="one test of two"):
        CodeRunner(code_executor="operator.ne").check_ready()


def test_the_two_ways_out_exclude_each_other():
    with pytest.raises(PapoError, match="both set"):
        CodeRunner(True, "own_executor.run")
