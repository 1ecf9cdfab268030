"""Where a run's time goes."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from transformers import TrainerCallback


class Timer(TrainerCallback):
    """Splits the time of training steps into rollout, rewards and update. A nested phase pauses the outer one."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = defaultdict(float)
        self._phases: list[str] = []
        self._since = 0.0

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._phases[:1] == ["update"]:  # evaluation runs outside any step, and is not counted
            self._seconds[self._phases[-1]] += now - self._since
        self._since = now

    @contextmanager
    def of(self, phase: str) -> Iterator[None]:
        self._charge()
        self._phases.append(phase)
        try:
            yield
        finally:
            self._charge()
            self._phases.pop()

    def on_step_begin(self, *_: object, **__: object) -> None:
        self._phases, self._since = ["update"], time.perf_counter()

    def on_step_end(self, *_: object, **__: object) -> None:
        self._charge()
        self._phases = []

    def take(self) -> dict[str, float]:
        """Seconds in each phase since the last call."""
        seconds, self._seconds = self._seconds, defaultdict(float)
        return {f"time/{phase}": seconds[phase] for phase in ("rollout", "rewards", "update")} if seconds else {}
