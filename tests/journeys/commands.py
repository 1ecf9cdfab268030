"""Runs the real commands in this process, where a test can stop them and see what they have trained."""

import contextlib
import io
import os
import signal
from dataclasses import dataclass
from unittest.mock import patch

import torch
import transformers.trainer

from tests.distributed.interruptions import At
from tests.evaluation.support import flags
from trl_papo import load_model
from trl_papo.bridge.run_trainer import RunTrainer
from trl_papo.bridge.zero import gathered
from trl_papo.cli.main import main

IDS = torch.tensor([[5, 9, 2, 11, 30, 7, 1, 3]])


def command(*words, status=0, **settings):
    """Gives all that `trl-papo` printed."""
    with contextlib.redirect_stdout(io.StringIO()) as said, contextlib.redirect_stderr(said):
        try:
            ended = main([*map(str, words), *flags(**settings)])
        except SystemExit as stop:
            ended = stop.code
    assert ended == status, said.getvalue()
    if torch.distributed.is_initialized():  # as a launcher would wait for all of its workers
        torch.distributed.barrier()
    return said.getvalue()


def stopped(step, *words, **settings):
    """Trains until SIGTERM comes during that update, and gives all that was printed."""
    callbacks = [*transformers.trainer.DEFAULT_CALLBACKS, At(step, lambda: os.kill(os.getpid(), signal.SIGTERM))]
    with patch.object(transformers.trainer, "DEFAULT_CALLBACKS", callbacks):
        said = command(*words, status=143, **settings)
    assert f"checkpoint-{step} is saved" in said or os.environ["RANK"] != "0"
    return said


def logits(model):
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)  # DiffusionGemma draws its canvas
        return model.eval()(input_ids=IDS).logits.float()


def logits_in(folder):
    return logits(load_model(folder, dtype="float32"))


@dataclass
class Trained:
    said: str
    logits: torch.Tensor  # of the model in the trainer's memory, when it was saved


def trained(*words, **settings):
    seen, save_state = [], RunTrainer.save_state

    def watched(trainer):
        with gathered(trainer.model_wrapped, trainer.accelerator):
            seen.append(logits(trainer.model))
        save_state(trainer)

    with patch.object(RunTrainer, "save_state", watched):
        return Trained(command(*words, **settings), *seen)


def warnings_in(said):
    return [line for line in said.splitlines() if line.startswith("warning:")]


def varied(completions, **_):
    """A reward on which a random model's completions differ, so that it has something to learn."""
    return [sum(map(ord, str(completion))) % 17 / 17 for completion in completions]


def best_at_first(completions, trainer_state, **_):
    return [reward - trainer_state.global_step for reward in varied(completions)]
