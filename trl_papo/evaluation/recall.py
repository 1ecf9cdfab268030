"""Fills in an evaluation's settings from the run that trained the model. Flags override them."""

import os
from dataclasses import dataclass

from trl_papo.dotted import anchored, search_also
from trl_papo.errors import PapoError
from trl_papo.option import Settings, build
from trl_papo.runs.memory import HOW_FED, RunMemory
from trl_papo.tasks import TASK_NAMES, TaskOptions
from trl_papo.tasks.registry import BENCHMARKS

_WORDING = ("prompt_template", "system_prompt", "as_chat")
_DATA: tuple[str, ...] = (
    "dataset_name",
    "dataset_config",
    "dataset_train_split",
    "dataset_test_split",
    "validation_size",
)
_DATA += ("dataset_columns", "dataset_encoding", "skip_unreadable_rows")


@dataclass(frozen=True)
class Recalled:
    taken: Settings  # from the run, or for the temperature a default
    memory: RunMemory
    trained_on: TaskOptions | None = None  # the data and wording that decided which rows the run held out

    @property
    def names_data(self) -> bool:
        """Whether the evaluation's data is the run's, and no flag's."""
        return "dataset_name" in self.taken


def recall(flags: Settings, memory: RunMemory) -> Recalled:
    """Flags that name another task take nothing of the run's but how its model is fed."""
    taken, trained_on = memory.pick(*HOW_FED), None
    task, named = memory.config.get("task"), flags.get("task")
    if folder := memory.settings.get("working_directory"):
        search_also(folder)
    if memory.has_travelled:
        taken |= _travelled_wording(flags, memory)
    elif memory.config and ("task" not in flags or (named and anchored(named, os.getcwd())) == task):
        taken |= memory.pick("task", "code_executor", *_WORDING)
        if task is None and "reward_funcs" not in flags:
            taken |= memory.pick("reward_funcs", "reward_weights")
        if task is not None or not memory.is_supervised:  # SFT on plain pairs need not have held any out
            trained_on = build(
                TaskOptions, memory.config | {"unsafe_no_sandbox": flags.get("unsafe_no_sandbox", False)}
            )
            if "dataset_name" not in flags and named not in TASK_NAMES:  # naming a benchmark asks for its test set
                taken |= memory.pick(*_DATA)
    if (taken | flags).get("task") not in BENCHMARKS and (canvas := memory.canvas(flags)):
        taken |= {"lengths": [canvas.pop("max_completion_length")]} | canvas
    taken = {name: value for name, value in taken.items() if name not in flags} | _temperature(flags, memory)
    recalled = Recalled(taken, memory, trained_on)
    _check_complete(recalled.taken | flags, memory)
    return recalled


def _temperature(flags: Settings, memory: RunMemory) -> Settings:
    """Give several samples of a row a temperature, if the flags do not. Greedy decoding would make them copies."""
    if (count := flags.get("num_generations", 1)) < 2:
        return {}
    if flags.get("decoder") == "wino":
        raise PapoError(f"num_generations={count} would give {count} copies, since decoder='wino' is greedy; drop one.")
    if flags.get("temperature") == 0 and flags.get("remasking") != "random":
        raise PapoError(
            f"num_generations={count} would give {count} copies at temperature=0, which is greedy; raise the "
            "temperature or leave it unset."
        )
    return {} if "temperature" in flags else {"temperature": memory.settings.get("temperature") or 1.0}


def _travelled_wording(flags: Settings, memory: RunMemory) -> Settings:
    """A user's own task is known by its name without its folder, and is run only if the flags name it."""
    task, named = memory.config.get("task"), flags.get("task")
    if "task" in flags and (named and os.path.basename(named)) != task:
        return {}
    return memory.pick(*_WORDING) | ({"task": task} if task in TASK_NAMES else {})


def _check_complete(settings: Settings, memory: RunMemory) -> None:
    if settings.get("task") or (settings.get("reward_funcs") and settings.get("dataset_name")):
        return
    reason = "The run's records do not say what to score it on" if memory.settings else "Nothing says what to score"
    reason = "A run's data and code do not travel with its model" if memory.has_travelled else reason
    missing = " and ".join(name for name in ("dataset_name", "reward_funcs") if not settings.get(name))
    raise PapoError(f"{reason}: task is not set. Choose one of {', '.join(TASK_NAMES)}, or set {missing}.")
