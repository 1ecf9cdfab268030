"""Runs with one fault each, which on several processes strikes the last alone."""

import contextlib
import math
import os
import resource
import shutil
import warnings
from unittest.mock import patch

import torch
from safetensors.torch import load_file, save_file

from tests.distributed.interruptions import At, trainer_for
from tests.distributed.updates import processes, whole_weights
from tests.tiny import END_OF_TEXT, digits, favour, logged
from trl_papo import load_model
from trl_papo.errors import PapoError
from trl_papo.runs.checkpoints import last_complete_checkpoint
from trl_papo.training import watch


def _struck():
    return int(os.environ.get("RANK", 0)) == processes() - 1


def _spoiled(change, on_predictions=False):
    """A reward whose values pass through `change`, in its first call or in its later ones."""
    calls = []

    def spoiled(completions, **_):
        calls.append(completions)
        values = digits(completions)
        return change(values) if _struck() and (len(calls) > 1 or not on_predictions) else values

    return spoiled


def _divide(values):
    return [value / 0 for value in values]


def _poison_loss(trainer):
    """From the second update on."""
    scores = trainer._get_per_token_logps_and_entropies

    def poisoned(*args, **kwargs):
        log_probs, *rest = scores(*args, **kwargs)
        return log_probs * math.nan if log_probs is not None and trainer._step == 2 and _struck() else log_probs, *rest

    trainer._get_per_token_logps_and_entropies = poisoned


def _poison_gradient(trainer):
    """In the first micro-batch of the second update; the loss stays finite."""
    weight = next(weight for weight in trainer.model.parameters() if weight.requires_grad)
    weight.register_hook(lambda gradient: gradient + math.inf if trainer._step == 2 and _struck() else gradient)


def _break_layer(call):
    """In the middle of a layer, whose weights the others are still lending, at that pass of the last process."""

    def prepare(trainer):
        calls = []

        def fail(*_):
            calls.append(1)
            if _struck() and len(calls) == call:
                raise PapoError("A layer broke.")

        norms = [module for name, module in trainer.model.named_modules() if name.endswith("ff_norm")]
        norms[0].register_forward_pre_hook(fail)

    return {"prepare": prepare, "ds3_gather_for_generation": False}


def _fill_disk(rank):
    """From the second update on, the system refuses to let a file of that process grow past 1000 bytes."""

    def limit():
        if int(os.environ.get("RANK", 0)) == rank % processes():
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))

    def prepare(trainer):
        trainer.add_callback(At(2, limit))

    return {"prepare": prepare, "save_strategy": "steps", "save_total_limit": 1, "logging_strategy": "no"}


CASES = {
    "some_none": lambda: {"rewards": _spoiled(lambda values: [None, *values[1:]])},
    "all_none": lambda: {"rewards": _spoiled(lambda values: [None] * len(values))},
    "none_for_predictions": lambda: {"rewards": _spoiled(lambda values: [None] * len(values), True)},
    "raises": lambda: {"rewards": _spoiled(_divide)},
    "raises_on_a_prediction": lambda: {"rewards": _spoiled(_divide, True)},
    "infinite": lambda: {"rewards": _spoiled(lambda values: [math.inf, *values[1:]])},
    "infinite_on_a_prediction": lambda: {"rewards": _spoiled(lambda values: [-math.inf, *values[1:]], True)},
    "wrong_length": lambda: {"rewards": _spoiled(lambda values: [*values, 0.0])},
    "one_value_for_all": lambda: {"rewards": _spoiled(lambda values: values[:1])},
    "nan_loss": lambda: {"prepare": _poison_loss},
    "infinite_gradient": lambda: {"prepare": _poison_gradient},
    "empty_completions": lambda: {"prepare": lambda trainer: favour(trainer.model, END_OF_TEXT, 50.0 * _struck())},
    "all_truncated": lambda: {
        "prepare": lambda trainer: favour(trainer.model, 0, 50.0),
        "mask_truncated_completions": True,
        "loss_type": "dapo",
    },
    "equal_rewards": lambda: {
        "rewards": lambda completions, **_: [0.1] * len(completions),
        "scale_rewards": "group",
        "max_steps": 5,
        "num_iterations": 1,
    },
    "sharded_rollout": lambda: _break_layer(2),
    "sharded_frozen_policy": lambda: _break_layer(5) | {"diffusion_steps": 2},
    "too_few_rows": lambda: {"rows": 1},
    "nothing_trainable": lambda: {"frozen": True},
    "full_disk_on_the_first": lambda: _fill_disk(0),
    "full_disk_on_the_last": lambda: _fill_disk(-1),
}


def run(name, models, folder):
    settings = {"max_steps": 2, "save_strategy": "no", **CASES[name]()}
    prepare, result = settings.pop("prepare", lambda _: None), {"error": None}
    if settings.pop("frozen", False):
        models, settings["lora"] = {"llada": load_model(models["llada"]).requires_grad_(False)}, False
    with contextlib.ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        stack.enter_context(patch.object(watch, "_CYCLES_BEFORE_WARNING", 3))
        stack.callback(resource.setrlimit, resource.RLIMIT_FSIZE, resource.getrlimit(resource.RLIMIT_FSIZE))
        trainer = None
        try:
            trainer = trainer_for(models, folder, **settings)
            prepare(trainer)
            result["start"] = whole_weights(trainer.model)
            trainer.add_callback(At(2, lambda: result.update(after_one=whole_weights(trainer.model))))
            trainer.train()
        except PapoError as error:
            result["error"] = str(error)
    if trainer is not None:
        result |= {"end": whole_weights(trainer.model), "losses": logged(trainer, "loss")}
        result["finite_advantages"] = trainer._cycle is None or bool(torch.isfinite(trainer._cycle.advantages).all())
        trainer.accelerator.wait_for_everyone()
        result |= {"last": last_complete_checkpoint(folder), "files": sorted(os.listdir(folder))}
    return result | {"warnings": [str(warning.message) for warning in caught]}


def wrong_launches(models, folder):
    """The errors of two launches that only several processes can have."""
    own_config = {"zero_optimization": {"stage": 2}, "gradient_accumulation_steps": "auto", "train_batch_size": "auto"}
    own_config["train_micro_batch_size_per_gpu"] = "auto"
    errors = []
    for output_dir, settings in ((folder / os.environ["RANK"], {}), (folder, {"deepspeed": own_config})):
        with (
            patch.dict(os.environ, {"ACCELERATE_CONFIG_DS_FIELDS": ""}),
            patch("trl_papo.training.processes._SECONDS_TO_APPEAR", 0.5),
        ):
            try:
                trainer_for(models, output_dir, max_steps=1, max_grad_norm=0.2, **settings).train()
            except PapoError as error:
                errors.append(str(error))
    return errors


def wrong_layouts(models, folder):
    """The errors on loading a checkpoint with a weight too many, one too few, and one expert too few."""
    changes = {
        "llada": lambda weights: weights | {"model.transformer.blocks.0.extra.weight": torch.ones(2)},
        "sdar": lambda weights: {name: each for name, each in weights.items() if name != "model.norm.weight"},
        "llada2": lambda weights: {name: each for name, each in weights.items() if ".experts.1." not in name},
    }
    errors = []
    for family, change in changes.items():
        copy = shutil.copytree(models[family], folder / f"{family}-{os.environ['RANK']}")
        save_file(change(load_file(f"{models[family]}/model.safetensors")), copy / "model.safetensors")
        try:
            trainer_for({"llada": str(copy)}, folder / "run")
        except PapoError as error:
            errors.append(str(error))
    return errors


def slow_folder(models, folder):
    """As on NFS, the last process is told twice that the first one's file is not there."""
    with patch("trl_papo.training.processes._is_listed", side_effect=[False] * 2 * _struck() + [True]):
        return trainer_for(models, folder, max_steps=1).train().global_step
