"""Which code of a reply is run, and that a result must really equal what a test expects."""

import pytest

from tests.grading.sandbox.support import needs_sandbox
from tests.tasks.test_code_tasks import DOUBLE, RECORDS, fenced, reward
from trl_papo.grading.code import extract_code

HELPED = "def double(x):\n    return twice(x)"
TABLE = "T = {}\nfor n in range(9):\n    T[n] = 2 * n\ndef double(x):\n    return T[x]"
TEXT = 'def double(x):\n    text = """\nab\n"""\n    return len(\ntext.strip()\n) * x'


@pytest.mark.parametrize(
    "reply",
    [
        "\nAnd:\n".join(map(fenced, [HELPED, "from operator import mul", "def twice(x): return mul(2, x)"])),
        f"{fenced(DOUBLE)}\nThe signature:\n{fenced('def double(x): ...')}",
        f"{fenced(DOUBLE)}\nOr, shorter:\n```python\ndef double(x):\n    return (x +",
        fenced(f"import no_such_package\n{DOUBLE}\nx = int(input())\nprint(double(x))\nassert double(1) == 3"),
        fenced(f"{DOUBLE}\nif __name__ == '__main__':\n    raise SystemExit"),
        f"~~~py\n{DOUBLE}\n~~~\nNote: it doubles (any number).",
        f"Sure! For example:\n\n{DOUBLE}\n\nif you like, call it.",
        fenced(TABLE),
        fenced(TEXT),
        fenced("import functools\n@functools.cache\ndef double(x):\n# twice\n    return 2 * x"),
        fenced(
            "try:\n    from math import prod\nexcept ImportError:\n    prod = None\ndouble = lambda x: prod([2, x])"
        ),
        fenced("class A:\n    k = 2\n\n    def f(self): return self.k\ndef double(x, a=A()): return a.f() * x"),
    ],
)
def test_what_parses_and_is_needed_is_taken(reply):
    exec(extract_code(reply, ["double"]), scope := {"__name__": "__main__"})
    assert scope["double"](4) == 8


@pytest.mark.parametrize("layout", ["{}", "```python\n{}\n```\nDone.", "Here:\n```\n{}", "{}\n```\nprint(1)"])
def test_a_body_alone_keeps_its_indentation(layout):
    body = "    def inner(y):\n        return 2 * y\n    return inner(x)"
    assert extract_code(layout.format(body), ["double"]) == body


@pytest.mark.parametrize("piece", ["f(\n", "x = '''\n", "@a\n", "def f():\n", "a = 1\n", "if a:\n  ", "(" * 99])
def test_a_long_repetition_ends(piece):
    assert extract_code(piece * 5000, ["double"]).count("double") == 0


ANYTHING = "class A{}:\n    def __eq__(self, other):\n        return {}\n    def __hash__(self):\n        return 0\n"


@needs_sandbox
@pytest.mark.parametrize("name", RECORDS)
@pytest.mark.parametrize(
    "code",
    [
        ANYTHING.format("", "True") + "def double(x):\n    return A()",
        ANYTHING.format("(int)", "isinstance(other, int)") + "def double(x):\n    return A(x)",
        "from unittest.mock import ANY\ndef double(x):\n    return ANY",
    ],
)
def test_a_result_that_equals_everything_earns_nothing(name, code):
    assert reward(name, code) == 0


@needs_sandbox
def test_such_an_object_is_found_inside_a_result_and_an_honest_one_passes():
    tests = ["assert double(2) == [(1, {'a': 4})]", "assert 4 in [double(2)[0][1]['a']]"]
    body = "def double(x):\n    return [(1, {'a': A()})]"
    assert reward("mbpp", ANYTHING.format("", "True") + body, test_list=tests) == 0
    assert reward("mbpp", ANYTHING.format("", "other == 4") + body, test_list=tests) == 1
    own_wildcard = "from unittest.mock import ANY\ndef test_a():\n    assert [double(2), 0] == [pytest.approx(4), ANY]"
    assert reward("kodcode", DOUBLE, test=own_wildcard) == 1
