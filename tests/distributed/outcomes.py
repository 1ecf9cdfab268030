"""Each case's results on one process and on two, computed once however many tests and pytest workers ask."""

import json

import pytest
import torch
from filelock import FileLock
from safetensors.torch import load_file, save_file

from tests.distributed import worker
from tests.distributed.interruptions import write_adapter
from tests.distributed.launching import accelerate_launch, run
from tests.tiny import FAMILIES, write_checkpoint

_UPDATES = ("lora", "full", "activation", "uneven", "one_process", "evaluation", "tied_head", "sync", "reward_model")
_EVERYWHERE = (
    *(f"update/{name}" for name in _UPDATES),
    *("own_noise", "uneven_evaluation", "best_model", "resume/from_an_adapter", "update/own_module"),
    *("fault/raises_on_a_prediction", "fault/infinite_gradient", "fault/full_disk"),
)
# The beginnings of the names of the cases that each mode runs. DDP and ZeRO-3 leave out what they have no part in.
MODES = {
    "one": ("",),
    "ddp": (*_EVERYWHERE, "update/dapo", "update/summed", "update/experts", "update/savings_padding", "sigterm"),
    "zero2": tuple(case for case in worker.CASES if not ("sharded" in case or "offloaded" in case)),
    "zero3": (
        *_EVERYWHERE,
        *(f"update/{name}" for name in ("sapo", "converted", "partitioned", "summed", "coupled", "experts")),
        *("update/savings", "update/rival", "update/sharded", "resume/sharded", "fault/sharded", "sharded"),
        *(f"resume/{name}" for name in ("sync", "summed", "coupled", "value_model")),
    ),
}
# On four processes, under ZeRO-3. Only the journeys run these.
FOUR = ("update/sharded_cache", "update/sharded_experts", "resume/sharded", "fault/sharded_rollout", "offloaded")


def modes_of(case):
    return [mode for mode, beginnings in MODES.items() if case.startswith(beginnings)]


def runs_of(*cases):
    """Parameters for a test of these cases in every mode that runs them."""
    return pytest.mark.parametrize(("mode", "case"), [(mode, case) for case in cases for mode in modes_of(case)])


def _soften(file):
    """Shrinks LLaDA2's weights, whose sharp logits would magnify rounding, and leaves expert 0 with no token."""
    weights = {
        name: weight * (0.1 / weight.std() if weight.dim() == 2 else 1) for name, weight in load_file(file).items()
    }
    weights["model.layers.1.mlp.gate.expert_bias"][0] = -9.001
    save_file(weights, file, {"format": "pt"})


class Outcomes:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir(exist_ok=True)
        self.models = json.loads(self._once("models", self._write_models))

    def __call__(self, mode, case):
        """A result for each process."""
        folder = self.folder / mode
        folder.mkdir(exist_ok=True)
        if mode == "one":
            log = self._once(f"one-{case.replace('/', '-')}", lambda: worker.run_case(folder, self.models, case) or "")
        else:
            log = self._once(mode, lambda: self._launch(mode))
        files = [worker.result_file(folder, case, rank) for rank in range({"one": 1, "four": 4}.get(mode, 2))]
        assert all(file.exists() for file in files), f"{case} did not finish under {mode}:\n{log[-6000:]}"
        return [torch.load(file, weights_only=False) for file in files]

    def _once(self, name, compute):
        with FileLock(self.folder / f"{name}.lock"):
            if not (file := self.folder / f"{name}.txt").exists():
                text = "It raised, or ran out of time; see the first test that failed."
                try:
                    text = compute()
                finally:
                    file.write_text(text)
            return file.read_text()

    def _write_models(self):
        models = {family: str(write_checkpoint(family, self.folder / family)) for family in (*FAMILIES, "llada2")}
        _soften(f"{models['llada2']}/model.safetensors")
        return json.dumps(models | {"adapter": write_adapter(models["llada"], self.folder / "adapter")})

    def _launch(self, mode):
        cases = FOUR if mode == "four" else [case for case in worker.CASES if mode in modes_of(case)]
        start = ("zero3", "--num_processes", 4) if mode == "four" else (mode,)
        launch = accelerate_launch(*start, "--main_process_port", 0, "--module", worker.__name__)
        return run(*launch, self.folder / mode, json.dumps(self.models), *cases)[1]
