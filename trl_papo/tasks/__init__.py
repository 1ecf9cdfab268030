"""One file a benchmark: its data, prompt, rewards and grades. Nothing here imports torch."""

from trl_papo.data.record import Row
from trl_papo.data.splits import hold_out
from trl_papo.tasks.base import Grade, Task
from trl_papo.tasks.options import TaskOptions
from trl_papo.tasks.own_prompts import prompt_rows
from trl_papo.tasks.registry import TASK_NAMES, get_task, resolve_reward
from trl_papo.tasks.sft_data import sft_examples
from trl_papo.tasks.sources import load_records

__all__ = [
    "TASK_NAMES",
    "Grade",
    "Row",
    "Task",
    "TaskOptions",
    "get_task",
    "hold_out",
    "load_records",
    "prompt_rows",
    "resolve_reward",
    "sft_examples",
]
