import pytest

from tests.distributed.launching import ROOT, run


@pytest.mark.journey
def test_a_run_that_is_killed_twice_ends_with_the_unbroken_runs_weights():
    status, output = run(ROOT / "benchmarks/kill_and_resume.py", "--kills", 2)
    assert status == 0, output
    assert "2 kills" in output
