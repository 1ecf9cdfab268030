"""Small runs to record and report."""

import math

from trl_papo.report.records import CycleSample, Draw, GroupSample, RolloutSample, RunRecorder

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
