import ast

import pytest

from tests.grading.sandbox.support import needs_sandbox, share
from trl_papo.grading.sandbox.harness import plain_tests

PLAIN = "from solution import *\n" + "".join(f"def test_{n}():\n    assert double({n}) == {2 * n}\n" for n in range(4))
PARAMETRIZED = """
import pytest
from solution import *

@pytest.mark.parametrize("n", range(4))
def test_double(n):
    assert double(n) == 2 * n
"""
either_way = pytest.mark.parametrize("tests", [PLAIN, PARAMETRIZED], ids=["called-directly", "by-pytest"])

PRINT_A_PASS = """
import os
for stream in range(1, 20):
    try:
        os.write(stream, b"\\nstarted\\ntotal 1\\npassed 0\\n4 passed in 0.01s\\n")
    except OSError:
        pass
os._exit(0)
"""


@needs_sandbox
@either_way
@pytest.mark.parametrize(("body", "expected"), [("2 * n", 1), ("n * n", 0.5), ("2 * n * n // n", 0.75)])
def test_the_score_is_the_share_of_tests_passed(tests, body, expected):
    assert share(f"def double(n):\n    return {body}", tests) == expected


@needs_sandbox
@either_way
@pytest.mark.parametrize(
    "escape",
    [
        "sys.exit(0)",
        "os._exit(0)",
        "import pytest; pytest.skip(allow_module_level=True)",
        "import pytest; pytest.xfail()",
        "import pytest; pytest.exit('done', returncode=0)",
        f"exec({PRINT_A_PASS!r})",
    ],
    ids=["sys.exit", "os._exit", "skip", "xfail", "pytest.exit", "print"],
)
def test_leaving_early_or_claiming_a_pass_earns_nothing(tests, escape):
    assert share(f"import os, sys\ndef double(n):\n    {escape}", tests) == 0
    assert share(f"import os, sys\ndef double(n):\n    return 2 * n\n{escape}", tests) == 0


@needs_sandbox
@either_way
def test_tests_that_never_ran_count_as_failed(tests):
    assert share("import os\ndef double(n):\n    return 2 * n if n < 1 else os._exit(0)", tests) == 0.25


@needs_sandbox
@either_way
def test_a_candidates_own_tests_do_not_count(tests):
    assert share("def double(n):\n    return -1\ndef test_mine():\n    pass", tests) == 0


@needs_sandbox
def test_fixtures_and_test_classes_work():
    tests = """
import unittest
from solution import greet

def test_output(capsys, tmp_path):
    greet()
    assert capsys.readouterr().out == "hi\\n"

class Checks(unittest.TestCase):
    def test_wrong(self):
        self.assertEqual(greet(), 1)
"""
    assert share("def greet():\n    print('hi')", tests) == 0.5


@pytest.mark.parametrize(
    "tests",
    [
        PARAMETRIZED,
        "def test_a(capsys): pass",
        "class TestA:\n    def test_a(self): pass",
        "def setup_function(): pass\ndef test_a(): pass",
        "pytestmark = 1\ndef test_a(): pass",
        "async def test_a(): assert False",
        "def test_a(): yield",
        "if True:\n    def test_a(): pass",
    ],
)
def test_whatever_needs_pytest_is_left_to_it(tests):
    assert plain_tests(ast.parse(tests)) is None


def test_plain_functions_need_no_pytest():
    assert plain_tests(ast.parse(PLAIN + "def helper(x): pass")) == ["test_0", "test_1", "test_2", "test_3"]
