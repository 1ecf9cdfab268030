"""Checks the code graders: reference solutions must pass, and the same code with empty bodies must not.

python benchmarks/code_references.py --humaneval HumanEval.jsonl --mbpp mbpp.jsonl --kodcode kodcode.jsonl
"""

import argparse
import ast
import sys
import time

from trl_papo.errors import PapoError
from trl_papo.grading.code import parse_python
from trl_papo.tasks import TaskOptions, get_task

# For each task: the columns that make up its reference, and the share of references that must pass.
REFERENCES = {
    "humaneval": (("prompt", "canonical_solution"), 1.0),
    "mbpp": (("code",), 0.99),
    "kodcode": (("solution",), 0.0),  # Reported only: these solutions and tests were written by a model.
}


def with_empty_bodies(code: str) -> str:
    tree = parse_python(code)
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            node.body = [ast.Pass()]
    return ast.unparse(tree)


def check(name: str, path: str) -> bool:
    """Print the figures for one file, and say whether they are good enough."""
    columns, required = REFERENCES[name]
    task = get_task(TaskOptions(task=name, dataset_name=path))
    records = task.records("test")
    rows = [task.read_row(record) for record in records]
    ids = [record.values.get("task_id") or record.values.get("question_id") or record.where for record in records]
    references = ["".join(record.values[column] for column in columns) for record in records]
    passed = {}
    for kind, codes in [("references", references), ("empty bodies", list(map(with_empty_bodies, references)))]:
        start = time.perf_counter()
        grades = task.grade(rows, [f"```python\n{code}\n```" for code in codes])
        passed[kind] = sum(grade.verified == 1 for grade in grades)
        exceptions = [id_ for id_, grade in zip(ids, grades, strict=True) if grade.verified != (kind == "references")]
        seconds = time.perf_counter() - start
        print(f"{name}, {kind}: {passed[kind]} of {len(rows)} pass in {seconds:.1f} s; exceptions: {exceptions}")
    return passed["references"] >= required * len(rows) and passed["empty bodies"] == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in REFERENCES:
        parser.add_argument(f"--{name}", metavar="FILE")
    files = {name: path for name, path in vars(parser.parse_args()).items() if path}
    if not files:
        parser.error("give at least one file")
    try:
        results = [check(name, path) for name, path in files.items()]
    except PapoError as error:
        sys.exit(str(error))
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
