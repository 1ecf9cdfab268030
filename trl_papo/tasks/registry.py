"""Finds a task or a reward by its name."""

import importlib
import inspect
from dataclasses import replace

from trl_papo.dotted import import_dotted
from trl_papo.errors import PapoError, did_you_mean
from trl_papo.tasks.base import Reward, Task
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.tse import REWARD_NAMES, TSERewards

# Each task is the module of that name in this folder, imported on first use.
TASK_NAMES = ("gsm8k", "math500", "countdown", "sudoku", "sudoku9", "kodcode", "humaneval", "mbpp")


def _task_class(name: str) -> type[Task]:
    members = inspect.getmembers(importlib.import_module(f"trl_papo.tasks.{name}"), inspect.isclass)
    return next(cls for _, cls in members if issubclass(cls, Task) and getattr(cls, "name", None) == name)


def get_task(options: TaskOptions) -> Task:
    listing = ", ".join(TASK_NAMES)
    if options.task is None:
        raise PapoError(f"task is not set; choose one of {listing}.")
    if options.task not in TASK_NAMES:
        hint = did_you_mean(str(options.task).lower(), TASK_NAMES)
        raise PapoError(f"task={options.task!r} is not one of {listing}.{hint}")
    return _task_class(options.task)(options)


def resolve_reward(name: str, options: TaskOptions) -> Reward:
    """A built-in reward by its name, or a user's by its dotted path."""
    if "." in name or ":" in name:
        reward = import_dotted(name, "reward_funcs")
        if not callable(reward) or inspect.isclass(reward):
            raise PapoError(f"reward_funcs={name!r} is not a function; name one that takes completions.")
        return reward
    if name in REWARD_NAMES:
        if options.task is None:
            raise PapoError(f"reward_funcs={name!r} reads answers as a task does, and task is not set; name one.")
        return getattr(TSERewards(get_task(options)), name)
    known = list(REWARD_NAMES)
    # The run's own task goes first, because the code tasks may give one name to different rewards.
    for task_name in sorted(TASK_NAMES, key=lambda other: other != options.task):
        task = get_task(replace(options, task=task_name))
        for reward in task.rewards():
            if reward.__name__ == name:
                task.check_ready()
                return reward
            known.append(reward.__name__)
    raise PapoError(f"reward_funcs={name!r} is neither a built-in reward nor a dotted path.{did_you_mean(name, known)}")
