"""A digest covers all that the model reads, and nothing else."""

import hashlib
import json
import os
from pathlib import Path

import pytest
from PIL import Image

from tests.journeys.commands import command, warnings_in
from tests.rows import write_rows
from tests.shared import CHECKPOINTS

MID_CYCLE = {"num_iterations": 3, "resumable_checkpoints": 2, "resume_from_checkpoint": True}


def store_as_released(run):
    """Release 425b67a digested every safetensors file of a checkpoint, and its configs."""
    inputs = json.loads((file := run / "eval/rewards/inputs.json").read_text())
    for folder in run.glob("checkpoint-*"):
        files = sorted([*folder.glob("*.safetensors"), folder / "config.json", folder / "generation_config.json"])
        parts = b"".join(hashlib.sha256(each.read_bytes()).digest() for each in files)
        inputs["digests"][f"weights of {folder.name}"] = hashlib.sha256(parts).hexdigest()
    file.write_text(json.dumps(inputs))


@pytest.mark.parametrize("is_stored", [False, True])
def test_eval_goes_on_after_training_has_thinned_a_checkpoint_but_not_with_other_weights(train, is_stored):
    train(**MID_CYCLE)
    command("eval", model_name_or_path="run")
    if is_stored:
        store_as_released(Path("run"))
    train(**MID_CYCLE, max_steps=3)
    assert not list(Path("run/checkpoint-1").glob("papo_cycle*"))
    assert len(warnings_in(command("eval", model_name_or_path="run"))) == is_stored  # that one cannot be checked

    os.replace("run/model.safetensors", "run/checkpoint-1/model.safetensors")
    assert "other weights of checkpoint-1" in command("eval", model_name_or_path="run", status=2)


def test_pictures_count_by_their_content(train):
    os.mkdir("data")
    for n in range(8):
        Image.new("RGB", (32, 32), (30 * n, 0, 0)).save(f"data/{n}.png")
    rows = [{"prompt": "What is it?", "image": f"{n}.png"} for n in range(8)]
    settings = {"model_name_or_path": CHECKPOINTS / "mmada", "image_encoder": CHECKPOINTS / "magvitv2", "max_steps": 1}
    settings |= {"dataset_name": write_rows(Path("data/rows.jsonl"), rows), "resume_from_checkpoint": True}
    train(**settings)
    test = {"model_name_or_path": "run", "output_dir": "test", "limit": 1}
    command("eval", **test, dataset_name=write_rows(Path("data/test.jsonl"), rows[:1]))

    write_rows(Path("data/rows.jsonl"), rows[::-1])
    assert "no longer gives the prompts and pictures" in command("eval", model_name_or_path="run", status=2)
    assert "training_pictures=" in train(**settings, status=2)

    os.rename("data", "moved")
    command("eval", **test, dataset_name="moved/test.jsonl")
    os.replace("moved/7.png", "moved/0.png")
    assert "other test data" in command("eval", **test, dataset_name="moved/test.jsonl", status=2)
