"""The process that runs math-verify. It is started as a script, so it imports nothing from this package.

It reads one JSON pair [reference, answer] a line, and writes 1 or 0 for each. Both of its ends come from the kernel,
because sympy can stay inside one big-number operation where no Python signal handler would run.
"""

import contextlib
import fcntl
import functools
import json
import logging
import os
import resource
import signal
import sys

MEMORY_BYTES = 4 << 30


def _end_with_parent(lifeline: int) -> None:
    """The parent holds this pipe's other end and never writes: its closing raises SIGIO, which ends this process."""
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def main(lifeline: int, cpu_seconds: float) -> None:
    for number in (signal.SIGIO, signal.SIGPROF):
        signal.signal(number, signal.SIG_DFL)
    _end_with_parent(lifeline)
    with contextlib.suppress(ValueError, OSError):  # a lower limit may be in force already
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    replies = os.dup(1)
    os.dup2(2, 1)  # whatever a library prints must not pass for a verdict
    logging.disable()
    import math_verify

    @functools.lru_cache(maxsize=1024)
    def parse(text: str) -> list[object]:
        # Left to try again, it would pick a stray number out of a box that is not valid LaTeX.
        mode = "first_match" if text.startswith("\\boxed") else "any_match"
        return math_verify.parse(text, extraction_mode=mode, parsing_timeout=None)

    def same(reference: str, answer: str) -> bool:
        return math_verify.verify(parse(f"${' '.join(reference.split())}$"), parse(answer), timeout_seconds=None)

    same(r"\frac{x}{2}", r"\boxed{\sqrt{2}}")  # loads the grammar and sympy's lazy parts outside the time limit
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    os.dup2(1, 2)
    os.write(replies, b"1")
    for line in sys.stdin.buffer:
        signal.setitimer(signal.ITIMER_PROF, cpu_seconds)  # CPU time, so a busy machine changes no verdict
        verdict = same(*json.loads(line))
        signal.setitimer(signal.ITIMER_PROF, 0)
        os.write(replies, b"1" if verdict else b"0")


if __name__ == "__main__":
    main(int(sys.argv[1]), float(sys.argv[2]))
