"""Scores batches of candidates, running as few as it can."""

import hashlib
import numbers
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from trl_papo.dotted import import_dotted
from trl_papo.errors import PapoError
from trl_papo.grading.cores import worker_count
from trl_papo.grading.sandbox.process import Limits, StartError, run_candidate
from trl_papo.terminal import printable

MAX_CODE_CHARACTERS = 100_000
_REMEMBERED = 50_000
_OWN_EXECUTOR = "set code_executor to the dotted path of your own function(code, tests)"


class Candidate(NamedTuple):
    code: str  # The module `solution`.
    tests: str  # A pytest module that imports it.


# Half of its tests pass, so a runner that says the same of everything is found out. The decorator calls for pytest.
_PROBE = Candidate(
    "def double(x):\n    return 2 * x\n",
    "import pytest\nfrom solution import double\n\n"
    "@pytest.mark.parametrize('result', [4, 5])\ndef test_double(result):\n    assert double(2) == result\n",
)


def compiles(code: str) -> bool:
    """Whether the text is a Python module with something in it. Nothing is run."""
    if not code.strip() or len(code) > MAX_CODE_CHARACTERS:
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            compile(code, "solution.py", "exec", dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        return False
    return True


class CodeRunner:
    """Gives the share of its tests that each candidate passes: in the sandbox, without it, or by a user's executor."""

    def __init__(self, unsafe_no_sandbox: bool = False, code_executor: str | None = None, limits: Limits | None = None):
        if unsafe_no_sandbox and code_executor:
            raise PapoError(f"unsafe_no_sandbox and code_executor={code_executor!r} are both set; keep one of them.")
        self._isolated = not unsafe_no_sandbox
        self._executor_path = code_executor
        self._executor: Callable[[str, str], object] | None = None
        self._limits = limits or Limits()
        self._ready = False
        self._known: dict[bytes, float] = {}

    def check_ready(self) -> None:
        """Refuse unless a known candidate gets its known score."""
        if self._ready:
            return
        if self._executor_path:
            if not callable(executor := import_dotted(self._executor_path, "code_executor")):
                raise PapoError(f"code_executor={self._executor_path!r} is not a function(code, tests).")
            self._executor = executor
            if (share := self._run(_PROBE, threading.Event())) != 0.5:
                raise PapoError(
                    f"code_executor={self._executor_path!r} returned {share} for code that passes one test of two; "
                    "it must return the share of tests passed, here 0.5."
                )
        else:
            try:
                outcome = run_candidate(
                    *_PROBE, isolated=self._isolated, limits=self._limits, stop=threading.Event(), show_errors=True
                )
            except StartError as error:
                raise self._refusal(str(error)) from error
            if outcome.share != 0.5:
                raise self._refusal(outcome.messages or "pytest did not run a trial test")
        self._ready = True

    def shares(self, candidates: Sequence[Candidate]) -> list[float]:
        """One number from 0 to 1 for each candidate."""
        self.check_ready()
        keys = [hashlib.sha256(ascii(candidate).encode()).digest() for candidate in candidates]
        shares = {key: self._known.get(key) for key in keys}
        new = {key: candidate for key, candidate in zip(keys, candidates, strict=True) if shares[key] is None}
        new = {key: candidate for key, candidate in new.items() if compiles(candidate.code)}
        results = dict(zip(new, self._run_all(list(new.values())), strict=True))
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        self._known.update(results)
        return [results.get(key, shares[key] or 0.0) for key in keys]

    def _run_all(self, candidates: list[Candidate]) -> list[float]:
        stop = threading.Event()
        pool = ThreadPoolExecutor(worker_count())
        try:
            return list(pool.map(lambda candidate: self._run(candidate, stop), candidates))
        finally:  # After Ctrl-C or an error, end what is running and start no more.
            stop.set()
            pool.shutdown(cancel_futures=True)

    def _run(self, candidate: Candidate, stop: threading.Event) -> float:
        if self._executor is None:
            try:
                return run_candidate(*candidate, isolated=self._isolated, limits=self._limits, stop=stop).share
            except StartError as error:
                raise self._refusal(str(error)) from error
        share = self._executor(*candidate)
        if not isinstance(share, numbers.Real) or not 0 <= float(share) <= 1:
            raise PapoError(
                f"code_executor={self._executor_path!r} returned {share!r:.80}; "
                "it must return the share of tests passed, a number from 0 to 1."
            )
        return float(share)

    def _refusal(self, cause: str) -> PapoError:
        if not self._isolated:
            return PapoError(f"Cannot run code even with unsafe_no_sandbox ({printable(cause)}); {_OWN_EXECUTOR}.")
        return PapoError(
            f"The sandbox for model-written code cannot start ({printable(cause)}). Either set unsafe_no_sandbox, "
            f"which runs that code with resource limits only and your access to files and the network, or "
            f"{_OWN_EXECUTOR}."
        )
