"""Ranks a run's checkpoints by its own log, which costs no decoding."""

from pathlib import Path
from statistics import fmean

from trl_papo.errors import PapoError
from trl_papo.runs import storage
from trl_papo.runs.folder import STATE_FILE

_HELD_OUT = {"eval_accuracy": 1, "eval_reward": 1}  # each with the sign that makes more better
_TRAINING = {"reward": 1, "eval_loss": -1, "loss": -1}  # RL has a reward, so the losses rank only SFT


def best_steps(latest: Path, steps: list[int], count: int) -> list[int]:
    """By a held-out score, if `count` of the checkpoints have one. Else by the training mean since the one before."""
    path = latest / STATE_FILE
    log = storage.parse_object(path.read_bytes(), path).get("log_history", []) if path.is_file() else []
    for key, sign in (_HELD_OUT | _TRAINING).items():
        logged = {line["step"]: value for line in log if (value := storage.finite(line.get(key))) is not None}
        scores = {}
        for before, step in zip([0, *steps], steps, strict=False):
            first = step if key.startswith("eval_") else before + 1
            if values := [value for update, value in logged.items() if first <= update <= step]:
                scores[step] = sign * fmean(values)
        if len(scores) >= count:
            return sorted(scores, key=lambda step: (scores[step], step))[-count:]
        if key == "reward" and logged:
            break
    raise PapoError(f"best_checkpoints={count}: the log in {path} ranks fewer than that. Name them with checkpoints.")
