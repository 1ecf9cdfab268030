"""Finds a task or a reward by its name."""

import copy
import importlib
import inspect
import os
import re
from dataclasses import replace

from trl_papo.dotted import import_dotted, names_a_file
from trl_papo.errors import PapoError, did_you_mean
from trl_papo.tasks.base import Reward, Task
from trl_papo.tasks.calling import reward_name
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.trl_rewards import trl_reward, trl_reward_names
from trl_papo.tasks.tse import REWARD_NAMES, TSERewards

# Each task is the module of that name in this folder, imported on first use. A benchmark has published lengths.
BENCHMARKS = ("gsm8k", "math500", "countdown", "sudoku", "sudoku9", "kodcode", "humaneval", "mbpp")
TASK_NAMES = (*BENCHMARKS, "sorting")


def _task_class(module: str, name: str) -> type[Task]:
    members = inspect.getmembers(importlib.import_module(f"trl_papo.tasks.{module}"), inspect.isclass)
    return next(cls for _, cls in members if issubclass(cls, Task) and getattr(cls, "name", None) == name)


def _own_task(path: str, options: TaskOptions) -> Task:
    found = import_dotted(path, "task")
    if isinstance(found, Task):
        task = copy.copy(found)
        task.options = options
    elif not (inspect.isclass(found) and issubclass(found, Task)):
        raise PapoError(f"task={path!r} is not a subclass of trl_papo.tasks.Task. A reward goes in reward_funcs.")
    elif missing := sorted(found.__abstractmethods__):
        raise PapoError(f"task={path!r} lacks the methods {', '.join(missing)}.")
    else:
        try:
            inspect.signature(found).bind(options)
        except TypeError as error:
            raise PapoError(f"task={path!r} must take one argument, its TaskOptions ({error}).") from None
        task = found(options)
    task.name = getattr(task, "name", type(task).__name__.lower())
    if not (options.prompt_template or hasattr(task, "template") or type(task).prompt is not Task.prompt):
        raise PapoError(
            f"task={path!r} has no wording: give it a `template`. Except in score, prompt_template will do."
        )
    wording = f"{options.prompt_template or getattr(task, 'template', '')} {options.system_prompt}"
    if not any("prefill" in vars(each) for each in (task, *type(task).__mro__) if each is not Task):
        task.prefill = task.prefill * (task.prefill in wording)  # only where the prompt asks for that tag
    return task


def is_reward_model(name: str) -> bool:
    """TRL reads every string as one. Here that is a folder or a hub id; any other is a name or a dotted path."""
    return os.path.isdir(name) or (not names_a_file(name) and ":" not in name and ("/" in name or "-" in name))


def get_task(options: TaskOptions) -> Task:
    listing = ", ".join(TASK_NAMES)
    if options.task is None:
        raise PapoError(f"task is not set; choose one of {listing}.")
    if re.search("[.:]", str(options.task)):
        return _own_task(options.task, options)
    if options.task not in TASK_NAMES:
        hint = did_you_mean(str(options.task).lower(), TASK_NAMES)
        raise PapoError(f"task={options.task!r} is not one of {listing}, nor a path/file.py:name.{hint}")
    return _task_class(options.task, options.task)(options)


def resolve_reward(name: str, options: TaskOptions) -> Reward:
    """Find a task's reward or one of TRL's by its name, or a user's by its dotted path."""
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
    # The run's own task goes first, because the code tasks give one name to different rewards.
    for task_name in dict.fromkeys((options.task, *TASK_NAMES)):
        task = get_task(replace(options, task=task_name)) if task_name else _task_class("any_code", "code")(options)
        for reward in task.rewards():
            if reward_name(reward) == name:
                task.check_ready()
                return reward
            known.append(reward_name(reward))
    if name in (from_trl := trl_reward_names()):
        return trl_reward(name, has_task=options.task is not None)
    hint = did_you_mean(name, [*known, *from_trl])
    raise PapoError(f"reward_funcs={name!r} is neither a built-in reward nor a dotted path.{hint}")
