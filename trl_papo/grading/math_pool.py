"""Asks math-verify whether answers equal their references, in reused worker processes that can be killed."""

import atexit
import contextlib
import json
import os
import selectors
import subprocess
import sys
import threading
from collections import OrderedDict, deque
from collections.abc import Sequence
from pathlib import Path
from time import monotonic

from trl_papo.errors import PapoError
from trl_papo.grading.cores import worker_count

Pair = tuple[str, str]  # a reference in bare LaTeX, and the text that holds the answer

CPU_SECONDS = 3.0  # for one pair; past it, the answer is wrong
_WALL_SECONDS = 120.0  # only for a worker that has stalled without using the CPU
_MAX_WORKERS = 8
_PAIRS_PER_WORKER = 8  # a smaller share does not repay a worker's start
_CACHED_VERDICTS = 16_384


class _Worker:
    def __init__(self, cpu_seconds: float) -> None:
        theirs, ours = os.pipe()
        self._lifeline = os.fdopen(ours, "wb", buffering=0)
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("math_worker.py")), str(theirs), str(cpu_seconds)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=[theirs],
                start_new_session=True,  # Ctrl-C is the parent's to handle
            )
        finally:
            os.close(theirs)
        assert self.process.stdin and self.process.stdout
        self._requests, self.replies = self.process.stdin, self.process.stdout
        self.pair: Pair | None = None  # None until its first reply, which says that it has started
        self.deadline = monotonic() + _WALL_SECONDS

    def ask(self, pair: Pair) -> None:
        self.pair, self.deadline = pair, monotonic() + _WALL_SECONDS
        with contextlib.suppress(BrokenPipeError):  # its reply will be the end of the stream
            self._requests.write(json.dumps(pair).encode() + b"\n")
            self._requests.flush()

    def close_pipes(self) -> None:
        for pipe in (self._lifeline, self._requests, self.replies):
            with contextlib.suppress(OSError):
                pipe.close()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self.close_pipes()


class MathPool:
    """Safe to call from any thread. Batches take turns, and each is spread over the workers."""

    def __init__(self, cpu_seconds: float = CPU_SECONDS) -> None:
        self.cpu_seconds = cpu_seconds
        self.workers: list[_Worker] = []
        self._verdicts: OrderedDict[Pair, bool] = OrderedDict()
        self._lock = threading.Lock()

    def verify(self, pairs: Sequence[Pair]) -> list[bool]:
        with self._lock:
            known = {pair: self._verdicts[pair] for pair in pairs if pair in self._verdicts}
            try:
                known |= self._run(deque(pair for pair in dict.fromkeys(pairs) if pair not in known))
            except BaseException:  # a reply still on its way would be taken for the next batch's
                self.close()
                raise
            for pair, verdict in known.items():
                self._verdicts[pair] = verdict
                self._verdicts.move_to_end(pair)
            while len(self._verdicts) > _CACHED_VERDICTS:
                self._verdicts.popitem(last=False)
        return [known[pair] for pair in pairs]

    def _run(self, waiting: deque[Pair]) -> dict[Pair, bool]:
        verdicts: dict[Pair, bool] = {}
        for worker in [worker for worker in self.workers if worker.process.poll() is not None]:
            self._remove(worker)
        wanted = min(_MAX_WORKERS, worker_count(), -(-len(waiting) // _PAIRS_PER_WORKER))
        idle = list(self.workers)
        with selectors.DefaultSelector() as busy:
            while waiting or busy.get_map():
                while waiting and idle:
                    worker = idle.pop()
                    worker.ask(waiting.popleft())
                    busy.register(worker.replies, selectors.EVENT_READ, worker)
                while waiting and len(self.workers) < wanted:
                    self.workers.append(worker := _Worker(self.cpu_seconds))
                    busy.register(worker.replies, selectors.EVENT_READ, worker)
                replies = {key.data: os.read(key.fd, 1) for key, _ in busy.select(timeout=1)}
                stalled = {key.data: b"" for key in busy.get_map().values() if key.data.deadline < monotonic()}
                for worker, reply in (stalled | replies).items():
                    busy.unregister(worker.replies)
                    if worker.pair is not None:
                        verdicts[worker.pair] = reply == b"1"
                    elif not reply:
                        raise PapoError(f"math-verify did not start; check `{sys.executable} -c 'import math_verify'`.")
                    if reply:
                        idle.append(worker)
                    else:
                        self._remove(worker)
        return verdicts

    def _remove(self, worker: _Worker) -> None:
        worker.kill()
        self.workers.remove(worker)

    def close(self) -> None:
        while self.workers:
            self.workers.pop().kill()

    def _disown(self) -> None:
        """A forked child must neither talk to its parent's workers nor keep them alive."""
        for worker in self.workers:
            worker.close_pipes()
        self.workers, self._lock = [], threading.Lock()


POOL = MathPool()
atexit.register(POOL.close)
os.register_at_fork(after_in_child=POOL._disown)
