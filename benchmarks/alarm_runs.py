"""Toy runs for `alarms.py`: two tasks, each trained soundly and with planted faults."""

import random
from dataclasses import dataclass

from toy_runs import decode, reinforce
from toy_tasks import SHARED, WORDS, Order, train_on_digits
from transformers import TrainerCallback

from trl_papo.demo import pipeline
from trl_papo.demo import task as demo
from trl_papo.demo.model import write_model
from trl_papo.jobs.sft import build_sft_trainer
from trl_papo.tasks.base import Grade, Task
from trl_papo.tasks.sft_data import task_examples

CYCLES, ROWS, TRAINING_ROWS, CELLS = 40, 100, 1000, 12
SETTINGS = SHARED | {"per_device_train_batch_size": 32, "num_generations": 4, "beta": 0.001, "logging_steps": 1}
SETTINGS |= {"lr_scheduler_type": "constant", "per_device_eval_batch_size": ROWS}
SETTINGS |= {"eval_strategy": "steps", "eval_steps": 16, "eval_on_start": True, "num_generations_eval": 1}
ENDINGS = {"": 0.6, " .": 0.25, " 0 0": 0.15}  # the last fills the canvas


class Totals(demo.RunningTotals):
    """The demo's task. A reply may go on after its totals, so that its form and its length can be learned."""

    def rows(self, split):
        return super().rows(split)[: TRAINING_ROWS if split == "train" else ROWS]

    def grade(self, rows, completions):
        answers = [" ".join(text.split()[: demo.TERMS]) for text in completions]
        return [Grade(right, right) for right in demo.all_totals_right(answers, [row["problem"] for row in rows])]


class Sheets(Order):
    def rows(self, split):
        return super().rows(split)[: TRAINING_ROWS if split == "train" else ROWS]


@dataclass
class Setup:
    task: Task
    words: list[str]
    canvas: int
    block: int

    @property
    def sizes(self):
        return {"max_completion_length": self.canvas, "block_length": self.block, "diffusion_steps": self.canvas}


TASKS = {
    "order": Setup(Sheets(), WORDS, CELLS, CELLS),
    "totals": Setup(Totals(), [*demo.WORDS, "."], demo.TERMS + 2, 5),
}


def make_start(folder, name):
    if name == "order":
        return train_on_digits(folder / f"{name}-start", task_examples(Order())[0], 3000, words=WORDS)
    setup, path, rng = TASKS[name], folder / f"{name}-start", random.Random(0)
    examples = demo.RunningTotals().careless_examples()
    for example in examples:
        example["completion"] += rng.choices(list(ENDINGS), list(ENDINGS.values()))[0]
    write_model(path / "random", setup.words, 0, spaced=True)
    settings = {
        "model_name_or_path": str(path / "random"),
        "output_dir": str(path),
        "max_completion_length": setup.canvas,
    }
    pipeline.run_quietly(build_sft_trainer(pipeline.SFT_SETTINGS | settings, examples), progress=False)


def _rewards(name):
    """The reward functions of one task, by their names."""
    task = TASKS[name].task
    words = list if name == "order" else str.split
    favourite = words("1" * CELLS if name == "order" else "4 " * demo.TERMS)

    def right(completions, problem, **_):
        return [grade.verified for grade in task.grade([{"problem": each} for each in problem], completions)]

    def fixed(completions, **_):
        return [sum(map(str.__eq__, words(text), favourite)) / len(favourite) for text in completions]

    def form(completions, **_):
        return [float(text.endswith("0" if name == "order" else ".")) for text in completions]

    def length(completions, **_):
        return [len(words(text)) / TASKS[name].canvas for text in completions]

    return {each.__name__: each for each in (right, fixed, form, length)}


class Raise(TrainerCallback):
    """Multiplies the learning rate halfway, so that the run has a peak to fall from."""

    def on_step_end(self, args, state, control, lr_scheduler, **_):
        if state.global_step == CYCLES:
            lr_scheduler.base_lrs = [20 * rate for rate in lr_scheduler.base_lrs]


@dataclass
class Condition:
    rewards: str
    kinds: tuple[str, ...] = ()  # the alarms that count as a hit
    rate: float = 3e-4
    temperature: float = 1.0
    callbacks: tuple[TrainerCallback, ...] = ()
    updates: int = 2 * CYCLES
    tasks: tuple[str, ...] = tuple(TASKS)


_BROKEN = ("kl", "reward_fell", "accuracy_fell")
CONDITIONS = {
    "healthy": Condition("right"),
    "healthy, slow": Condition("right", rate=3e-5),
    "healthy, with format": Condition("right form", tasks=("totals",)),
    # The starting models are so sure of their replies that they need a higher temperature to find what these pay for.
    "fixed reply": Condition("fixed", ("same_replies",), rate=1e-3, temperature=3.0, updates=112),
    "format alone": Condition("form", ("reward_without_accuracy",), temperature=2.0),
    "rate too high": Condition("right", _BROKEN, rate=6e-3),
    "rate raised": Condition("right", _BROKEN[1:], callbacks=(Raise(),)),
    "length": Condition("length", ("filled_canvas",), tasks=("totals",)),
}


def train(folder, name, condition, seed):
    """A run's log and settings, and what its final model replies to test rows, which no alarm sees."""
    setup, own = TASKS[name], CONDITIONS[condition]
    settings = SETTINGS | setup.sizes | {"seed": seed, "learning_rate": own.rate, "temperature": own.temperature}
    settings |= {"reward_funcs": [_rewards(name)[each] for each in own.rewards.split()], "max_steps": own.updates}
    trainer = reinforce(folder / f"{name}-start", setup.task, settings, *own.callbacks)
    tokenizer, rows = trainer.processing_class, setup.task.rows("test")[:ROWS]
    accuracy, _, trajectory = decode(trainer.model, tokenizer, setup.task, rows, setup.sizes)
    replies = tokenizer.batch_decode(trajectory.completion_ids, skip_special_tokens=True)
    return {
        "log": trainer.state.log_history,
        "settings": trainer.origin.with_arguments(trainer.args.to_dict(), 1),
        "accuracy": accuracy,
        "replies": replies,
    }
