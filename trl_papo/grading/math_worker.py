"""The process that runs math-verify. It is started as a script, so it imports nothing from this package.

It reads one JSON pair [reference, answer] a line, and writes 1 or 0 for each. Both of its ends come from the kernel,
because sympy can stay inside one big-number operation where no Python signal handler would run.
"""

import contextlib
import dataclasses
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


def _equal_in_proportion(first: object, second: object) -> bool:
    """math-verify rounds to decimal places, so it finds all tiny values equal. Here the digits must agree."""
    import sympy

    def leaves(value: object) -> list[sympy.Expr]:
        if isinstance(value, sympy.MatrixBase):
            return [leaf for part in value for leaf in leaves(part)]
        if isinstance(value, sympy.Eq) and value.lhs.is_Symbol:
            return leaves(value.rhs)
        if isinstance(value, sympy.Set | sympy.Tuple):
            return [leaf for part in value.args for leaf in leaves(part)]
        return [value] if isinstance(value, sympy.Expr) else []

    def sizes(values: list[sympy.Expr]) -> list[sympy.Expr]:
        points = ({name: sympy.Rational(7, 10) for name in value.free_symbols} for value in values)
        return sorted(abs(value.doit().evalf(40, subs=point)) for value, point in zip(values, points, strict=True))

    ours, theirs = leaves(first), leaves(second)
    share = 1e-5 if any(value.has(sympy.Float) for value in (*ours, *theirs)) else 1e-30  # decimals may be rounded
    try:
        pairs = list(zip(sizes(ours), sizes(theirs), strict=True))
        return all(a == b or abs(a - b) <= share * max(a, b) or max(a, b)._prec < 2 for a, b in pairs)
    except (TypeError, ValueError, AttributeError):  # of different forms, or with no size: math-verify's word stands
        return True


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

    latex = math_verify.LatexExtractionConfig()
    # Its list of units has t, s, m and other names of variables. Real units have been taken off already.
    latex = dataclasses.replace(
        latex, normalization_config=dataclasses.replace(latex.normalization_config, units=False)
    )

    @functools.lru_cache(maxsize=1024)
    def parse(text: str) -> list[object]:
        # Left to try again, it would pick a stray number out of a box that is not valid LaTeX.
        return math_verify.parse(text, [latex], extraction_mode="first_match", parsing_timeout=None)

    def same(reference: str, answer: str) -> bool:
        wanted, given = parse(f"\\boxed{{{' '.join(reference.split())}}}"), parse(answer)
        accepted = math_verify.verify(wanted, given, allow_set_relation_comp=True, timeout_seconds=None)
        return accepted and _equal_in_proportion(wanted[0], given[0])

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
