"""A few trajectories from one rollout cycle, and their compact stored form."""

import math
from dataclasses import dataclass, field

from trl_papo.runs.storage import DRAFTS_VERSION, FORMAT_VERSION, JsonObject, compress, finite

MAX_GROUPS = 2
MAX_ROLLOUTS = 4  # of each group
MAX_SAMPLE_BYTES = 700_000
MAX_TEXT = 20_000  # characters of a prompt or a completion


@dataclass
class Draw:
    """A denoising step that was drawn for an update."""

    step: int
    process_reward: float | None
    advantage: float


@dataclass
class RolloutSample:
    completion: str
    reward: float | None
    length: int  # tokens through the first stop token
    tokens: list[int]  # (canvas,), the final canvas
    commit_step: list[int]  # (canvas,); position k holds a mask or a draft at step s when commit_step[k] >= s
    predictions: list[list[int]]  # (steps, canvas)
    entropy: list[list[float]]  # (steps, canvas); NaN where the model made no prediction
    draws: list[Draw]
    drafts: list[list[int]] = field(default_factory=list)  # position, token, step that wrote it, step that took it back
    fallback_steps: list[int] = field(default_factory=list)  # in which no token reached the confidence threshold
    branch: tuple[int, int] | None = None  # its parent's place in the group, and how many steps they share


@dataclass
class GroupSample:
    prompt: str
    rollouts: list[RolloutSample]
    image: str | None = None  # a small JPEG, in base64


@dataclass
class CycleSample:
    step: int  # the training step
    entropy_by_step: list[float | None]  # the batch's mean at each denoising step
    draws_by_step: list[int]  # how often the batch drew each denoising step
    groups: list[GroupSample]
    vocabulary: dict[int, str]  # the text of each token id used


def encode_sample(sample: CycleSample) -> bytes:
    """The sample's file. To fit `MAX_SAMPLE_BYTES` it gives up undrawn steps first, and then rollouts."""
    steps = max((len(rollout.predictions) for group in sample.groups for rollout in group.rollouts), default=0)
    stride, rollouts = 1, MAX_ROLLOUTS
    while True:
        content = compress(_stored_sample(sample, stride, rollouts))
        if len(content) <= MAX_SAMPLE_BYTES or rollouts == 0:
            return content
        if stride < steps:
            stride = math.ceil(stride * len(content) / MAX_SAMPLE_BYTES)
        else:
            rollouts -= 1


def _stored_sample(sample: CycleSample, stride: int, rollouts: int) -> JsonObject:
    groups, version = [], FORMAT_VERSION
    used: set[int] = set()
    for group in sample.groups[:MAX_GROUPS]:
        stored = [_stored_rollout(rollout, stride) for rollout in group.rollouts[:rollouts]]
        for rollout in stored:
            used.update(rollout["tokens"], *(frame["predictions"] for frame in rollout["frames"]))
            if drafts := rollout.get("drafts"):
                used.update(token for _, token, _, _ in drafts)
                version = DRAFTS_VERSION
        if stored:
            groups.append(
                {"prompt": _shortened(group.prompt), "rollouts": stored}
                | ({"image": group.image} if group.image else {})
            )
    return {
        "format_version": version,
        "step": sample.step,
        "entropy_by_step": [finite(value) for value in sample.entropy_by_step],
        "draws_by_step": sample.draws_by_step,
        "groups": groups,
        "vocabulary": {token: sample.vocabulary[token] for token in sorted(used & sample.vocabulary.keys())},
    }


def _stored_rollout(rollout: RolloutSample, stride: int) -> JsonObject:
    steps = len(rollout.predictions)
    drawn = {draw.step for draw in rollout.draws}
    optional = {"drafts": rollout.drafts, "fallback_steps": rollout.fallback_steps, "branch": rollout.branch}
    return {
        "completion": _shortened(rollout.completion),
        "reward": finite(rollout.reward),
        "length": rollout.length,
        "steps": steps,
        "tokens": rollout.tokens,
        "commit_step": rollout.commit_step,
        "frames": [_frame(rollout, step) for step in range(steps) if step % stride == 0 or step in drawn],
        "draws": [
            {"step": draw.step, "process_reward": finite(draw.process_reward), "advantage": finite(draw.advantage)}
            for draw in rollout.draws
        ],
    } | {name: value for name, value in optional.items() if value}


def _frame(rollout: RolloutSample, step: int) -> JsonObject:
    """What the model predicted at the positions that hold a mask or a draft at `step`, left to right."""
    predictions: list[int | None] = []
    entropies: list[float | None] = []
    for commit, token, entropy in zip(
        rollout.commit_step, rollout.predictions[step], rollout.entropy[step], strict=True
    ):
        if commit >= step:
            predicted = math.isfinite(entropy)
            predictions.append(token if predicted else None)
            entropies.append(round(entropy, 2 if entropy < 1 else 1) if predicted else None)
    return {"step": step, "predictions": predictions, "entropy": entropies}


def _shortened(text: str) -> str:
    if len(text) <= MAX_TEXT:
        return text
    half = MAX_TEXT // 2
    return f"{text[:half]}\n[… {len(text) - MAX_TEXT} characters left out …]\n{text[-half:]}"
