"""Runs that stop and go on, written so that they work on any number of processes."""

import os
import signal
from pathlib import Path

from transformers import TrainerCallback

from tests.algorithms.methods import LATE_STEPS
from tests.distributed.updates import lora_config, processes, whole_weights
from tests.tiny import logged, make_trainer, prompts
from trl_papo import load_model
from trl_papo.runs.folder import RunFolder

VALUE_MODEL = {"algorithm": "tracerl", "tracerl_value_model": True, "algorithm_kwargs": {"value_learning_rate": 0.01}}
# A cycle is two updates on two prompts. Five prompts make an epoch of four updates.
CASES = {
    "lora": ({}, (1, 2, 4, 5, 6, 7)),
    "two_updates_a_pass": ({"steps_per_generation": 4, "rows": 9, "max_steps": 10}, (1, 9)),
    "update_spans_cycles": ({"steps_per_generation": 2, "gradient_accumulation_steps": 3}, (1, 3, 4)),
    "sync_ref_model": ({"lora": False, "sync_ref_model": True, "ref_model_sync_steps": 2, "max_steps": 5}, (3,)),
    "stream": ({"stream": True}, (1, 4, 5)),
    "from_an_adapter": ({"adapter": True, "max_steps": 5}, (3,)),
    "summed_states": ({"algorithm": "agrpo", "states_per_update": 2, "top_k": 9, "max_steps": 2}, (1,)),
    "coupled_states": ({"algorithm": "espo", "temperature": 0.7, "max_steps": 2}, (1,)),
    "own_method": ({"algorithm": LATE_STEPS, "algorithm_kwargs": {"decay": 0.5}, "max_steps": 4}, (1,)),
    "value_model": ({**VALUE_MODEL, "family": "sdar", "max_steps": 4}, (1,)),
    "sharded": ({"ds3_gather_for_generation": False, "rollout_batch_size": 3, "max_steps": 4}, (1, 2)),
    "same_experts": ({"family": "llada2", "bf16": True, "max_completion_length": 4, "max_steps": 2}, (1,)),
    "dropout": ({"family": "bert", "disable_dropout": False, "max_steps": 4}, (1, 2)),
}


class At(TrainerCallback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_step_begin(self, args, state, control, **_):
        if state.global_step + 1 == self.step:
            self.action()


def trainer_for(models, folder, lora=True, rows=5, stream=False, family="llada", adapter=False, **settings):
    data = prompts(rows).to_iterable_dataset() if stream else prompts(rows)
    defaults = {"per_device_train_batch_size": 4 // processes(), "gradient_accumulation_steps": 2, "beta": 0.1}
    defaults |= {"max_steps": 7, "save_strategy": "steps", "save_steps": 1, "max_completion_length": 8}
    peft_config = lora_config() if lora and not adapter else None
    model = models["adapter" if adapter else family]
    return make_trainer(model, folder, train_dataset=data, peft_config=peft_config, **defaults | settings)


def finished(trainer, resume=None):
    trainer.train(resume)
    return {
        "weights": whole_weights(trainer.model),
        "rewards": logged(trainer, "reward"),
        "step": trainer.state.global_step,
    }


def write_adapter(model, folder):
    trainer = trainer_for({"llada": model}, folder, max_steps=2, save_strategy="no")
    trainer.train()
    trainer.save_model()
    return str(folder)


def resume(name, models, folder):
    settings, steps = CASES[name]
    results = {"unbroken": finished(trainer_for(models, folder / "unbroken", **settings))}
    for step in steps:
        trainer = trainer_for(models, folder / str(step), save_strategy="no", **settings)
        results[step] = finished(trainer, str(folder / "unbroken" / f"checkpoint-{step}"))
    return results


def lower_learning_rate(models, folder):
    """With SGD, an update at a tenth of the rate is a tenth as large."""
    settings = {"optim": "sgd", "lr_scheduler_type": "constant", "max_steps": 2}
    trainer = trainer_for(models, folder / "first", learning_rate=0.5, **settings)
    full, start = finished(trainer), folder / "first" / "checkpoint-1"
    lower = finished(trainer_for(models, folder / "second", learning_rate=0.05, **settings), str(start))
    return {"start": whole_weights(load_model(str(start))), "full": full["weights"], "lower": lower["weights"]}


def sigterm(models, folder):
    """Only the last process is signalled, in the middle of a cycle."""

    def terminate():
        if int(os.environ.get("RANK", 0)) == processes() - 1:
            os.kill(os.getpid(), signal.SIGTERM)

    try:
        trainer_for(models, folder, save_strategy="no", callbacks=[At(3, terminate)]).train()
    except SystemExit as stop:
        result = {"status": stop.code, "checkpoints": list(RunFolder(folder).checkpoints)}
    return result | finished(trainer_for(models, folder, save_strategy="no"), True)


def best_model(models, folder):
    """The evaluation's reward peaks at update 2, before the run is stopped and resumed."""

    def peaks(completions, trainer_state, **_):
        return [len(set(text)) / 100 - abs(trainer_state.global_step - 2) for text in completions]

    settings = {"eval_strategy": "steps", "eval_steps": 1, "eval_dataset": prompts(1), "save_total_limit": 2}
    settings |= {"load_best_model_at_end": True, "metric_for_best_model": "reward", "greater_is_better": True}
    settings |= {"rewards": peaks, "per_device_eval_batch_size": 4 // processes()}
    trainer_for(models, folder, max_steps=3, **settings).train()
    trainer = trainer_for(models, folder, max_steps=5, **settings)
    return finished(trainer, True) | {"best": Path(trainer.state.best_model_checkpoint), "folder": folder}
