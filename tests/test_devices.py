"""Every tensor is where a GPU would need it."""

import pytest
import torch
from peft import LoraConfig

from tests.pretend_gpu import GPU, pretend_gpu
from tests.rows import write_rows
from tests.tiny import FURTHER, PROMPTS, kl_for, make_trainer, prompts
from trl_papo import SamplingConfig, generate, load_model
from trl_papo.algorithms import ALGORITHMS
from trl_papo.cli.main import main


def assert_clean(gpu):
    assert gpu.calls_on_gpu > 100
    assert gpu.faults == set()


def test_the_pretend_gpu_notices_each_kind_of_mistake():
    with pretend_gpu() as gpu:
        there, here = torch.ones(2, device=GPU), torch.ones(2)
        assert (there * torch.tensor(2) + here.to(there.device))[torch.tensor([0])].cpu().numpy() == 3
        assert not gpu.faults
        there + here
        here[there > 0]
        there[there > 0] = here
        there.numpy()
        torch.rand(2, device=GPU, generator=torch.Generator())
    assert len(gpu.faults) == 5


def _short(name):
    """The stand-in is slow, so methods with many states take two."""
    has_many = name in ("justgrpo", "d2", "agrpo", "fork_grpo")
    return {"beta": kl_for(name, 0.1), "states_per_update": 2 if has_many else None}


RUNS = [
    *(("llada", {"algorithm": name, "peft_config": LoraConfig(), **_short(name)}) for name in ALGORITHMS),
    ("llada", {"lookahead_steps": 2, "step_sampling": "per_group", "cfg_scale": 1.0, "loss_type": "dapo"}),
    ("sdar", {"peft_config": LoraConfig(init_lora_weights=False), "activation_checkpointing": True}),
    ("dream", {"kv_cache": "dual", "mask_truncated_completions": True, "scale_rewards": "group"}),
    ("converted", {"sync_ref_model": True, "ref_model_sync_steps": 1}),
    ("bert", {}),
    *((family, {"peft_config": LoraConfig()}) for family in FURTHER),
]


@pytest.mark.parametrize(("family", "settings"), RUNS, ids=[f"{family}-{n}" for n, (family, _) in enumerate(RUNS)])
def test_training_evaluating_and_resuming(checkpoints, family, settings, tmp_path):
    settings = {"beta": 0.1, "max_completion_length": 8, "diffusion_steps": 4, **settings}
    settings |= {"eval_dataset": prompts(1), "save_strategy": "steps", "save_steps": 1}
    with pretend_gpu() as gpu:
        trainer = make_trainer(checkpoints[family], tmp_path, **settings)
        trainer.train()
        trainer.evaluate()
        make_trainer(checkpoints[family], tmp_path, **settings).train(str(tmp_path / "checkpoint-1"))
        assert {weight.device for weight in trainer.model.parameters()} == {GPU}
    assert_clean(gpu)


@pytest.mark.parametrize(
    "settings",
    [
        {"remasking": "random", "temperature": 1.0, "top_k": 5, "top_p": 0.9},
        {"kv_cache": "prefix", "confidence_threshold": 0.3},
        {"stop_tokens_last": True, "sub_block_length": 2},
    ],
    ids=str,
)
def test_decoding(llada, settings):
    with pretend_gpu() as gpu:
        generate(
            load_model(llada).to(GPU), PROMPTS, SamplingConfig(max_completion_length=8, block_length=4, **settings)
        )
    assert_clean(gpu)


@pytest.mark.parametrize("family", ["llada", "sdar"])
def test_sft(checkpoints, family, tmp_path):
    paths = {"model_name_or_path": checkpoints[family], "output_dir": tmp_path / "run"}
    paths["dataset_name"] = write_rows(tmp_path / "rows.jsonl", [{"prompt": "a", "completion": "bc"}] * 2)
    with pretend_gpu() as gpu:
        assert main(["sft", "--max_steps=1", *(f"--{name}={path}" for name, path in paths.items())]) == 0
    assert_clean(gpu)
