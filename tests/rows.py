"""A few rows of each task, written for these tests."""

import json

from trl_papo.tasks import countdown, sudoku, sudoku9

_TEST = "def test_it():\n    assert add(1, 2) == 3\n"


def rows_of(task):
    if task in ("countdown", "sudoku", "sudoku9"):
        return {"countdown": countdown, "sudoku": sudoku, "sudoku9": sudoku9}[task].generate_puzzles(4, 0)
    make = {
        "gsm8k": lambda n: {"question": f"{n} and 2", "answer": f"#### {n + 2}"},
        "math500": lambda n: {"problem": f"{n} and 2", "answer": f"{n + 2}"},
        "kodcode": lambda n: {
            "question": f"add {n}",
            "test": _TEST,
            "test_info": [{"function_declaration": "def add(a, b):"}],
        },
        "humaneval": lambda n: {
            "prompt": f"def add(a, b):\n    '{n}'\n",
            "entry_point": "add",
            "test": "def check(f):\n    assert f(1, 2) == 3\n",
        },
        "mbpp": lambda n: {
            "task_id": 11 + n,
            "text": f"add {n}",
            "test_list": ["assert add(1, 2) == 3"],
            "test_setup_code": "",
        },
        "s1k": lambda n: {"question": f"{n} and 2", "thinking_trajectories": ["add"], "attempt": f"{n + 2}"},
    }
    return [make[task](n) for n in range(4)]


def write_rows(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(path)
