"""Rows and replies that several test modules use."""

import json

from trl_papo.data import Record
from trl_papo.tasks import TaskOptions, get_task

PUZZLE, SOLUTION, OTHER_SOLUTION = "0000341200004321", "1234341221434321", "2143341212344321"

ROWS = {
    "gsm8k": {"question": "How many?", "answer": "18"},
    "math500": {"problem": "Find it.", "answer": "\\frac{1}{2}"},
    "countdown": {"nums": [3, 5, 2], "target": 6},
    "sudoku": {"puzzle": PUZZLE, "solution": SOLUTION},
}


def task(name, **options):
    return get_task(TaskOptions(task=name, **options))


def read(name, **values):
    return task(name).read_row(Record(values, "data.csv, row 7"))


def reply(answer):
    return f"<reasoning>\nOne line.\nAnother.\n</reasoning>\n<answer>\n{answer}\n</answer>"


def grade(name, completion, **row):
    return task(name).grade([ROWS.get(name, {}) | row], [completion])[0]


def rewards(name, completion, **row):
    columns = {column: [value] for column, value in (ROWS.get(name, {}) | row).items()}
    return {f.__name__: f(completions=[completion], prompts=["?"], **columns)[0] for f in task(name).rewards()}


def write_rows(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return str(path)
