"""Word problems, Countdown puzzles and code in one file, saved in the ways that users save them."""

import json

import pandas as pd

REWARDS = ["gsm8k_correctness", "countdown_reward", "tests_passed"]
_COLUMNS = ("answer", "nums", "target", "test")


def mixed_rows(count=1, solved=False):
    """Each number gives one row of each kind. With `solved`, all but the puzzle have a right completion."""
    rows = []
    for n in range(count):
        test = f"def test_add():\n    assert add(1) == {n + 1}\n"
        rows += [
            ({"prompt": f"{n} and 2", "answer": n + 2}, f"The answer is {n + 2}."),
            ({"prompt": f"make {n + 6}", "nums": [1, 2, n + 3], "target": n + 6}, f"\\boxed{{1 - 2 - {n + 3}}}"),
            ({"prompt": f"add {n}", "test": test}, f"def add(a):\n    return a + {n}"),
        ]
    return [row | {"completion": completion} if solved else row for row, completion in rows]


def _lines(filler):
    def write(path, rows):
        path.write_text("".join(json.dumps(filler | row) + "\n" for row in rows))

    return write


SAVERS = {
    "absent.jsonl": _lines({}),
    "null.jsonl": _lines(dict.fromkeys(_COLUMNS)),
    "empty.jsonl": _lines(dict.fromkeys(_COLUMNS, "")),
    "nan.jsonl": _lines(dict.fromkeys(_COLUMNS, float("nan"))),
    "no_numbers.jsonl": _lines({"nums": [], "target": 0, "answer": None, "test": ""}),
    "pandas.jsonl": lambda path, rows: pd.DataFrame(rows).to_json(path, orient="records", lines=True),
    "pandas.csv": lambda path, rows: pd.DataFrame(rows).to_csv(path, index=False),
    "marked.csv": lambda path, rows: pd.DataFrame(rows).to_csv(path, index=False, na_rep="NA"),
    "pandas.parquet": lambda path, rows: pd.DataFrame(rows).to_parquet(path),
}


def saved(folder, name, rows):
    SAVERS[name](folder / name, rows)
    return str(folder / name)
