"""LoRA's targets on a mixture of experts."""

import re
import warnings

import pytest
from peft import LoraConfig
from safetensors.torch import load_file

from tests.evaluation.support import flags, write_questions
from trl_papo import load_model
from trl_papo.cli.main import main
from trl_papo.models.adapters.adapting import adapted


def said_on_adapting(checkpoint, **settings):
    model = load_model(checkpoint)
    with warnings.catch_warnings(record=True, action="always") as caught:
        adapted(model, LoraConfig(r=2, **settings), was_named=True, zero3=False)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("family", "targets"),
    [
        ("sdar_moe", ["q_proj", "down_proj"]),
        ("llada_moe", ["q_proj", "up_proj"]),
        ("llada2", ["gate_proj", "up_proj", "down_proj"]),
        ("sdar_moe", r".*\.(q|gate)_proj"),
        ("sdar_moe", "all-linear"),
    ],
)
def test_targets_that_name_routed_experts_get_one_warning(checkpoints, family, targets):
    (said,) = said_on_adapting(checkpoints[family], target_modules=targets)
    assert "do not reach the routed experts" in said


@pytest.mark.parametrize("targets", [None, ["dense", "shared_experts.up_proj"]])
def test_the_usual_targets_and_the_shared_experts_get_none(checkpoints, targets):
    assert not said_on_adapting(checkpoints["llada2"], target_modules=targets)


def test_the_warnings_advice_adapts_the_experts(checkpoints, tmp_path, capsys, recwarn):
    model, targets = checkpoints["sdar_moe"], ["q_proj", "up_proj", "down_proj"]
    (advice,) = re.findall("`(.*?)`", said_on_adapting(model, target_modules=targets)[0])
    data = {"task": "gsm8k", "dataset_name": write_questions(tmp_path / "rows.jsonl", range(4)), "validation_size": 0}
    small = {"max_completion_length": 4, "num_generations": 2, "per_device_train_batch_size": 2, "max_steps": 1}
    usual = flags(model_name_or_path=model, output_dir=tmp_path / "run", lora_target_modules=targets, **data, **small)
    assert main(["train", "--use_peft", *usual, *advice.split()]) == 0
    saved = load_file(tmp_path / "run/adapter_model.safetensors")
    assert any(".mlp.experts." in name for name in saved)
    assert main(["generate", *flags(model_name_or_path=tmp_path / "run", prompt="q", max_completion_length=4)]) == 0
    assert "warning" not in capsys.readouterr().err
