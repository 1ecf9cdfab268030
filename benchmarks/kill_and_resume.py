"""Kills its own `trl-papo train` with SIGKILL at random moments, and compares the end with an unbroken run's.

    python benchmarks/kill_and_resume.py [--kills 20] [--zero2] [--seed 0]

Every other kill is aimed inside a save. The exit status is 0 if every restart succeeded and the weights agree.
"""

import argparse
import contextlib
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil
from safetensors.numpy import load_file

TOLERANCE = 1e-6
_PATIENCE = 600  # seconds
_UPDATES_A_KILL = 5  # more than a run gets through before it is killed


def sevens(completions: list[str], **_: object) -> list[float]:
    return [float(text.count("7")) for text in completions]


def _prepare(folder: Path, options: argparse.Namespace) -> list[str]:
    from trl_papo.demo.model import write_model

    write_model(folder / "model", list("0123456789"), options.seed, width=32, layers=2)
    (folder / "prompts.jsonl").write_text("\n".join(json.dumps({"prompt": str(37 * n)}) for n in range(1, 8)))
    settings = {
        "model_name_or_path": folder / "model",
        "dataset_name": folder / "prompts.jsonl",
        "validation_size": 0,
        "reward_funcs": "kill_and_resume.sevens",
        "use_cpu": True,
        "bf16": False,
        "use_peft": True,
        "learning_rate": 1e-2,
        "beta": 0.04,
        "num_generations": 4,
        "per_device_train_batch_size": 4,
        "gradient_accumulation_steps": 2,
        "num_iterations": 3,
        "max_completion_length": 8,
        "max_steps": _UPDATES_A_KILL * (options.kills + 1),
        "save_steps": 1,
        "save_total_limit": 2,
        "resume_from_checkpoint": "true",
        "seed": options.seed,
        **({"accelerate_config": "zero2", "num_processes": 2} if options.zero2 else {}),
    }
    return [sys.executable, "-m", "trl_papo", "train", *(f"--{name}={value}" for name, value in settings.items())]


class Run:
    def __init__(self, command: list[str], folder: Path) -> None:
        self.command, self.folder, self.log = [*command, f"--output_dir={folder}"], folder, folder.with_suffix(".log")

    @contextlib.contextmanager
    def started(self) -> Iterator[None]:
        """Whatever is still running at the end of the block is killed."""
        path = os.pathsep.join(filter(None, [str(Path(__file__).resolve().parent), os.environ.get("PYTHONPATH")]))
        environment = {"OMP_NUM_THREADS": "1", **os.environ, "HF_HUB_OFFLINE": "1", "PYTHONPATH": path}
        with self.log.open("w") as log:
            self.process = psutil.Popen(self.command, env=environment, stdout=log, stderr=subprocess.STDOUT)
        self.workers: list[psutil.Process] = []
        try:
            yield
        finally:
            if self.process.poll() is None:
                for member in (*(self.workers or self.process.children(recursive=True)), self.process):
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()
                self.process.wait(_PATIENCE)

    def last_update(self) -> int:
        return max((int(path.name.partition("-")[2]) for path in self.folder.glob("checkpoint-*")), default=0)

    def saving(self) -> bool:
        return (self.folder / ".saving").exists()

    def wait_until(self, reached: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not reached():
            if self.process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"The run ended or hung before it could be killed:\n{self.log.read_text()}")
            time.sleep(0.001)

    def kill_once(self, rng: random.Random, in_a_save: bool) -> None:
        """After one or two more checkpoints, somewhere in the next update or the next save."""
        goal = self.last_update() + rng.randint(1, 2)
        with self.started():
            self.wait_until(lambda: self.last_update() >= goal and not self.saving())
            self.workers = self.process.children(recursive=True)  # listing them takes as long as a save
            if in_a_save:
                self.wait_until(self.saving)
            deadline = time.monotonic() + rng.uniform(0, 0.015 if in_a_save else 0.1)
            self.wait_until(lambda: time.monotonic() > deadline or self.last_update() > goal)

    def final_weights(self) -> dict:
        if self.process.wait(_PATIENCE):
            sys.exit(f"The run failed:\n{self.log.read_text()}")
        return load_file(self.folder / "adapter_model.safetensors")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--zero2", action="store_true", help="Two processes under DeepSpeed ZeRO-2.")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, inside = random.Random(options.seed), 0
    with tempfile.TemporaryDirectory() as name:
        command = _prepare(Path(name), options)
        unbroken, broken = (Run(command, Path(name, kind)) for kind in ("unbroken", "broken"))
        with unbroken.started():
            for kill in range(options.kills):
                broken.kill_once(rng, in_a_save=kill % 2 == 0)
                inside += broken.saving()
                where = "inside the next save" if broken.saving() else "between saves"
                print(f"kill {kill + 1}: after checkpoint-{broken.last_update()}, {where}", flush=True)
            expected = unbroken.final_weights()
        with broken.started():
            weights = broken.final_weights()
    moved = max(abs(value).max() for name, value in expected.items() if "lora_B" in name)  # these start at zero
    difference = max(abs(weights[name] - value).max() for name, value in expected.items())
    print(f"{options.kills} kills, {inside} inside a save; every restart succeeded")
    print(f"training moved a weight by {moved:.2g}; largest difference from the unbroken run: {difference:.2g}")
    sys.exit(0 if difference <= TOLERANCE < moved else 1)


if __name__ == "__main__":
    main()
