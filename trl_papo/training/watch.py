"""Notices a run that learns nothing."""

import warnings

_CYCLES_BEFORE_WARNING = 20


class ZeroAdvantageWatch:
    """Warns, once, when nothing has been learned from many cycles in a row."""

    def __init__(self) -> None:
        self._streak = 0
        self._warned = False

    def see(self, any_advantage: bool, is_main_process: bool) -> None:
        self._streak = 0 if any_advantage else self._streak + 1
        if self._streak >= _CYCLES_BEFORE_WARNING and is_main_process and not self._warned:
            self._warned = True
            warnings.warn(
                f"Every advantage has been zero for {self._streak} rollout cycles in a row: within each group all "
                "rewards are equal, so nothing is learned. Read some completions (log_completions), and try a higher "
                "temperature, more num_generations, a longer max_completion_length, a reward with partial credit, or "
                "SFT on the answer format first.",
                stacklevel=2,
            )
