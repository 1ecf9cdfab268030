"""Trains and decodes toy models, one run a core. Every finished run is a file, so a command can continue."""

import argparse
import json
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from statistics import fmean

from transformers import PrinterCallback

from trl_papo import SamplingConfig
from trl_papo.jobs.reinforce import plan_job
from trl_papo.models.prompts import for_tokenizer
from trl_papo.sampling import Sampler

SEEDS = range(5)


def decode(model, tokenizer, task, rows, settings, **options):
    """Greedy accuracy, the sampler and its trajectory."""
    names = ("max_completion_length", "block_length", "diffusion_steps", "kv_cache", "confidence_threshold")
    sampler = Sampler(model, SamplingConfig(**{name: settings[name] for name in names if name in settings}))
    prompts = [for_tokenizer(task.prompt(row), tokenizer) for row in rows]
    trajectory = sampler.rollout(tokenizer(prompts).input_ids, **{"record": False, **options})
    grades = task.grade(rows, tokenizer.batch_decode(trajectory.completion_ids, skip_special_tokens=True))
    return fmean(grade.verified for grade in grades), sampler, trajectory


def accuracy(model, tokenizer, task, rows, settings):
    return decode(model, tokenizer, task, rows, settings)[0]


def prompt_blind(task):
    """The best test accuracy among the task's answers that ignore the prompt."""
    rows = task.rows("test")
    return max(fmean(grade.verified for grade in task.grade(rows, answers)) for answers in task.blind_answers(rows))


def reinforce(start, task, settings, *callbacks):
    """The trainer, after its run."""
    with tempfile.TemporaryDirectory() as output:
        settings = {**settings, "model_name_or_path": str(start), "output_dir": output, "disable_tqdm": True}
        trainer = plan_job(settings, task).trainer(callbacks)
        trainer.remove_callback(PrinterCallback)
        trainer.train()
    return trainer


def _remembered(job):
    work, folder, *key = job
    file = folder / ("_".join(map(str, [work.__name__, *key])).replace(" ", "-") + ".json")
    if not file.exists():
        file.with_suffix(".part").write_text(json.dumps(work(folder, *key)))
        file.with_suffix(".part").replace(file)
        print(f"finished {file.stem}", flush=True)
    return json.loads(file.read_text())


@contextmanager
def runner(description, default_folder):
    """The command's folder, and `run(work, keys)`, which gives `work(folder, *key)` for each key."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output_dir", type=Path, default=Path(default_folder))
    folder = parser.parse_args().output_dir
    folder.mkdir(parents=True, exist_ok=True)
    os.environ.update(OMP_NUM_THREADS="1", HF_HUB_OFFLINE="1", HF_HUB_DISABLE_PROGRESS_BARS="1")  # for the workers
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:

        def run(work, keys):
            return dict(zip(keys, pool.map(_remembered, [(work, folder, *key) for key in keys]), strict=True))

        yield folder, run
