"""Training's progress as a bar with a few figures. transformers prints each log whole, as a dictionary."""

import sys

from tqdm import tqdm
from transformers import ProgressCallback, TrainerState, TrainingArguments
from trl import GRPOConfig

from trl_papo.runs.storage import finite

_TRAINING = {"reward": "reward", "kl": "kl", "completions/mean_length": "length"}
_HELD_OUT = {"eval_accuracy": "accuracy", "eval_reward": "reward"}


def _figures(logs: dict[str, float], labels: dict[str, str]) -> str:
    return ", ".join(f"{label} {logs[key]:.3g}" for key, label in labels.items() if finite(logs.get(key)) is not None)


class Progress(ProgressCallback):
    """In a file or a pipe, where a bar cannot be redrawn, each log is one short line.

    It is a `ProgressCallback`, so that a script that removes that one removes this.
    """

    training_bar: tqdm | None

    def on_train_end(self, *_: object, **__: object) -> None:
        if self.training_bar is not None:
            self.training_bar.close()
        self.training_bar = None

    def on_prediction_step(self, *args: object, **kwargs: object) -> None:
        if sys.stderr.isatty():
            super().on_prediction_step(*args, **kwargs)

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        if state.is_world_process_zero and sys.stderr.isatty():
            layout = "{n_fmt}/{total_fmt} |{bar}| {elapsed}<{remaining}{postfix}"
            self.training_bar = tqdm(
                total=state.max_steps, initial=state.global_step, dynamic_ncols=True, bar_format=layout
            )

    def on_step_end(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        if self.training_bar is not None:
            self.training_bar.update(state.global_step - self.training_bar.n)

    def on_log(
        self, args: TrainingArguments, state: TrainerState, *_: object, logs: dict[str, float], **__: object
    ) -> None:
        if not state.is_world_process_zero:
            return
        place = f"update {state.global_step}/{state.max_steps}"
        is_rl = isinstance(args, GRPOConfig)  # a policy's loss says nothing of progress
        if held_out := _figures(logs, _HELD_OUT if is_rl else {"eval_loss": "loss"}):
            tqdm.write(f"{place}: held-out {held_out}", file=sys.stderr)
        elif figures := _figures(logs, _TRAINING if is_rl else {"loss": "loss"}):
            if self.training_bar is not None:
                self.training_bar.set_postfix_str(figures)
            else:
                print(f"{place}: {figures}", file=sys.stderr, flush=True)
