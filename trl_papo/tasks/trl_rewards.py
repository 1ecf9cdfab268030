"""Finds TRL's own rewards by the names that `trl grpo` gives them.

`trl.rewards` needs no torch, unlike the rest of TRL. It is imported only when no task has a reward of the name.
"""

import importlib
import inspect
from collections.abc import Sequence

from trl_papo.errors import PapoError
from trl_papo.grading.replies import Completion
from trl_papo.tasks.base import Reward
from trl_papo.tasks.calling import parameters, reward_name

PACKAGE = "trl.rewards"
_BUILT_WITH = {"get_soft_overlong_punishment": {"max_completion_len": 1280, "soft_punish_cache": 256}}  # as TRL does


def trl_reward_names() -> list[str]:
    rewards = importlib.import_module(PACKAGE)
    return [name for name in rewards.__all__ if inspect.isfunction(getattr(rewards, name))]


def trl_reward(name: str, has_task: bool) -> Reward:
    """Return TRL's reward of that name. A name that begins with `get_` is a function which builds one."""
    found = getattr(importlib.import_module(PACKAGE), name)
    if name.startswith("get_"):
        try:
            found = found(**_BUILT_WITH.get(name, {}))
        except TypeError as error:
            raise PapoError(
                f"reward_funcs={name!r} builds a reward from arguments ({error}). Call it in a file of yours, and name "
                "the result as path/file.py:name."
            ) from None
    return TRLReward(found, has_task)


class TRLReward:
    """Gives one of TRL's rewards what it expects: replies as messages, and the reference as text in `solution`."""

    def __init__(self, reward: Reward, has_task: bool) -> None:
        self._reward, self.__name__ = reward, reward_name(reward)
        wanted = parameters(reward)
        self._reads_solution = any(each.name == "solution" for each in wanted)
        # A task's rows have only the columns that it keeps, so there its `answer` may stand in.
        self.__signature__ = inspect.Signature([each for each in wanted if not (has_task and each.name == "solution")])

    def __call__(self, completions: Sequence[Completion], **columns: list[object]) -> Sequence[float | None]:
        replies = [[{"role": "assistant", "content": each}] if isinstance(each, str) else each for each in completions]
        if self._reads_solution:
            columns["solution"] = self._solutions(columns)
        return self._reward(completions=replies, **columns)

    def _solutions(self, columns: dict[str, list[object]]) -> list[object]:
        if "solution" in columns:
            return ["" if each is None else str(each) for each in columns["solution"]]
        if "answer" in columns:
            return [f"\\boxed{{{each}}}" for each in columns["answer"]]
        raise PapoError(f"{self.__name__} needs a column 'solution', and the rows have none. Choose another reward.")
