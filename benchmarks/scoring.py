"""How the time of `trl-papo score` grows with the rows: python benchmarks/scoring.py [ROWS]

Every row is different, so no cache helps. Time is the CPU time of the command and its workers, start-up included.
"""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from trl_papo.tasks import Row, countdown, sudoku


def _reply(answer: str) -> str:
    return f"<reasoning>\n{'One more step of the working. ' * 25}\n</reasoning>\n<answer>\n{answer}\n</answer>"


def _rows(task: str, count: int) -> list[Row]:
    if task == "gsm8k":
        return [{"question": "?", "answer": n, "completion": _reply(f"${n:,}")} for n in range(count)]
    if task == "math500":
        return [
            {"problem": "?", "answer": f"\\frac{{{n}}}{{7}}", "completion": _reply(f"\\boxed{{{2 * n}/14}}")}
            for n in range(count)
        ]
    if task == "countdown":
        puzzles = countdown.generate_puzzles(count, 0)
        return [row | {"completion": _reply(" + ".join(map(str, row["nums"])))} for row in puzzles]
    return [row | {"completion": _reply(row["solution"])} for row in sudoku.generate_puzzles(count, 0)]


def _cpu_seconds(task: str, rows: list[Row]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "completions.jsonl"
        file.write_text("".join(json.dumps(row) + "\n" for row in rows))
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, "-m", "trl_papo", "score", file, "--task", task, "--prompt_blind_replies", "0"]
        subprocess.run(command, check=True, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main(count: int = 2000) -> None:
    print(f"| task | {count:,} rows | {10 * count:,} rows | ratio |\n|---|---|---|---|")
    for task in ("gsm8k", "math500", "countdown", "sudoku"):
        rows = _rows(task, 10 * count)
        small, large = _cpu_seconds(task, rows[:count]), _cpu_seconds(task, rows)
        print(f"| `{task}` | {small:.2f} s | {large:.2f} s | {large / small:.1f} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
