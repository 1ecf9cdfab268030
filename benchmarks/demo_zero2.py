"""The demo's task with LoRA on two processes under ZeRO-2, and then its adapter opened without DeepSpeed.

python benchmarks/demo_zero2.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from trl_papo.jobs.reinforce import plan_job

os.environ.update(OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1", HF_HUB_DISABLE_PROGRESS_BARS="1")

from toy_runs import decode

from trl_papo import load_model
from trl_papo.cli.launch import CONFIGS
from trl_papo.demo.pipeline import PAPO_SETTINGS, run_quietly, warm_start
from trl_papo.demo.task import RunningTotals, prompt_blind_score
from trl_papo.models import load_tokenizer

TASK = RunningTotals.seeded(0)
TARGETS = ["q_proj", "k_proj", "v_proj", "attn_out", "ff_proj", "up_proj"]


def worker(folder):
    settings = {**PAPO_SETTINGS, "model_name_or_path": f"{folder}/start", "output_dir": f"{folder}/run", "seed": 0}
    settings |= {"use_peft": True, "lora_r": 32, "lora_alpha": 64, "lora_target_modules": TARGETS}
    trainer = plan_job({**settings, "per_device_train_batch_size": 64}, TASK).trainer()
    run_quietly(trainer, progress=False)
    assert trainer.model_wrapped.zero_optimization_stage() == 2 and trainer.args.world_size == 2


def main():
    with tempfile.TemporaryDirectory() as folder:
        warm_start(Path(folder, "start"), seed=0, progress=False)
        launch = [sys.executable, "-m", "accelerate.commands.launch", "--config_file", CONFIGS["zero2"]]
        subprocess.run([*launch, "--num_processes", "2", "--main_process_port", "0", __file__, folder], check=True)
        for name in ("start", "run"):
            path = f"{folder}/{name}"
            score, *_ = decode(load_model(path), load_tokenizer(path), TASK, TASK.rows("validation"), PAPO_SETTINGS)
            print(f"{name}: {score:.1%} of the held-out problems")
        print(f"the best answer that ignores the prompt: {prompt_blind_score(TASK.rows('validation')):.1%}")


if __name__ == "__main__":
    worker(sys.argv[1]) if "LOCAL_RANK" in os.environ else main()
