"""Problems of each task in the layout of its benchmark's own file, each with a completion that solves it."""

from tests.rows import write_rows
from tests.tasks.examples import reply
from trl_papo.tasks import sudoku, sudoku9

COUNT = 8


def _code(n):
    return f"```python\ndef add(a):\n    return a + {n}\n```"


def _sudoku(module, n, names):
    row = module.generate_puzzles(n + 1, 0)[n]
    return dict(zip(names, (row["puzzle"], row["solution"]), strict=True)), reply(row["solution"])


_PROBLEMS = {
    "gsm8k": lambda n: ({"question": f"{n} and 2?", "answer": f"<<{n}+2={n + 2}>>\n#### {n + 2}"}, reply(n + 2)),
    "math500": lambda n: ({"problem": f"${n} + 2$", "answer": f"{n + 2}"}, reply(f"\\boxed{{{n + 2}}}")),
    "countdown": lambda n: ({"input": f"{n + 1},20,30", "output": f"{n + 51}"}, reply(f"{n + 1} + 20 + 30")),
    "sudoku": lambda n: _sudoku(sudoku, n, ("Puzzle", "Solution")),
    "sudoku9": lambda n: _sudoku(sudoku9, n, ("puzzle", "solution")),
    "kodcode": lambda n: (
        {
            "question_id": f"Adding_{n}",
            "question": f"Add {n}.",
            "test": f"from solution import add\n\ndef test_it():\n    assert add(1) == {n + 1}\n",
            "test_info": [{"function_name": "add", "function_declaration": "def add(a):"}],
        },
        _code(n),
    ),
    "humaneval": lambda n: (
        {
            "task_id": f"HumanEval/{n}",
            "prompt": f'def add(a):\n    """Add {n}."""\n',
            "entry_point": "add",
            "canonical_solution": f"    return a + {n}\n",
            "test": f"def check(candidate):\n    assert candidate(1) == {n + 1}\n",
        },
        _code(n),
    ),
    "mbpp": lambda n: (
        {"text": f"Add {n}.", "task_id": 11 + n, "test_setup_code": "", "test_list": [f"assert add(1) == {n + 1}"]},
        _code(n),
    ),
    "sorting": lambda n: ({"numbers": f"{n + 30} 12 {n + 20}"}, f"12 {n + 20} {n + 30}"),
    "s1k": lambda n: ({"question": f"{n} and 2?", "thinking_trajectories": ["Add."], "attempt": f"{n + 2}"}, None),
}


def problems(task, start=0, count=COUNT):
    assert task in _PROBLEMS, f"Add a problem of the task {task} here, and it joins the journeys."
    return [_PROBLEMS[task](n) for n in range(start, start + count)]


def write_problems(path, task, start=0, count=COUNT, **more):
    return write_rows(path, [row | more for row, _ in problems(task, start, count)])
