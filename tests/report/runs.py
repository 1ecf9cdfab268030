"""Small runs to record and report."""

import json
import math

from trl_papo.runs.records import RunRecorder
from trl_papo.runs.samples import CycleSample, Draw, GroupSample, RolloutSample

NAN = math.nan


def rollout(completion="The cat sat", reward=1.0):
    """Four positions and three steps. The third token stops it, so the fourth is never committed."""
    return RolloutSample(
        completion=completion,
        reward=reward,
        length=3,
        tokens=[1, 2, 3, 0],
        commit_step=[1, 0, 2, 3],
        predictions=[[4, 2, 5, 0], [1, 2, 5, 4], [1, 2, 3, 4]],
        entropy=[[2.345, 0.123, 1.0, NAN], [0.5, NAN, 1.5, 3.0], [NAN, NAN, 0.2, 0.4]],
        draws=[Draw(1, 0.25, -0.5), Draw(1, 0.25, -0.5)],
    )


def sample(step, prompt="Who sat?", completion="The cat sat", word=" cat"):
    return CycleSample(
        step=step,
        entropy_by_step=[1.2, 1.6, None],
        draws_by_step=[0, 4, 0],
        groups=[
            GroupSample(prompt, [rollout(completion), rollout(f"Another at {step}", None)]),
            GroupSample("Who ran?", [rollout("The dog ran", 0.0)]),
        ],
        vocabulary={0: "<pad>", 1: "The", 2: word, 3: " sat", 4: "A", 5: " ran", 6: "unused"},
    )


def record(folder, settings=None, steps=4, **texts):
    recorder = RunRecorder(folder)
    recorder.log(0, {"eval_accuracy": 0.1, "eval_accuracy_low": 0.05, "eval_accuracy_high": 0.2})
    recorder.start(settings or {}, 0)
    for step in range(steps):
        if recorder.wants_sample(step):
            recorder.add_sample(sample(step, **texts))
        recorder.log(step + 1, {"reward": step / steps, "kl": 0.01 * step, "process_reward": None})
    return folder


def write_json(path, value):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(value))


def write_state(folder, history):
    write_json(folder / "trainer_state.json", {"log_history": history})


def write_results(folder, task="gsm8k", model="base", **changes):
    result = {
        "model": model,
        "step": None,
        "split": "test",
        "length": 256,
        "n": 100,
        "paper": {"accuracy": 0.5, "low": 0.4, "high": 0.6},
        "verified": {"accuracy": 0.25, "low": 0.17, "high": 0.34},
        "mean_length": 80.5,
        "forward_passes": 128,
    }
    write_json(folder / "results.json", {"format_version": 1, "task": task, "results": [result | changes]})


def result(step, accuracy, split="test", blind=0.05, **changes):
    """A result as `eval` writes it today, of the start or of a checkpoint."""
    score = {"accuracy": accuracy, "low": accuracy - 0.04, "high": accuracy + 0.04, "prompt_blind": blind}
    return {
        **{"model": f"checkpoint-{step}" if step else "start", "step": step, "split": split, "length": 256, "n": 100},
        **{"paper": score, "verified": score, "mean_length": 80.5, "forward_passes": 128},
        **{"rows": f"{split} rows", "scored_by": "grader", **changes},
    }


def write_evaluation(folder, *results, task="gsm8k", **settings):
    stored = {"task": task, "settings": {"task": task, **settings}, "versions": {"graders": "3"}, "results": results}
    write_json(folder / "results.json", {"format_version": 1, **stored})
