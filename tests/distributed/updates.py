"""Runs on fixed rollouts with SGD, whose update must not depend on how many processes share the batch."""

import math
import os
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import torch
from peft import LoraConfig
from torch.nn.functional import pad
from transformers import BertConfig, BertForSequenceClassification

from tests.algorithms.methods import LATE_STEPS, LearnedBaseline
from tests.spy import Spy
from tests.tiny import VOCABULARY, digits, favour, logged, make_trainer, prompts
from tests.unsaving import half_tied, without_savings
from trl_papo import DiffusionRolloutMixin, load_model
from trl_papo.models.layers import ragged
from trl_papo.models.layers.frame import left_pad
from trl_papo.models.scoring import head
from trl_papo.training.seeds import seeded_generator

ROWS = 12  # three groups of four, so on two processes the middle group spans both


class FixedRollouts(DiffusionRolloutMixin):
    """Each row's noise follows from its place in the whole batch. A tree is rolled out whole."""

    def rollout(self, prompt_ids):
        first, parts = self.accelerator.process_index * len(prompt_ids), []
        self.leaves = math.prod(self._sampler.config.branches)
        for row, ids in list(enumerate(prompt_ids, first))[:: self.leaves]:
            self._sampler.generator = seeded_generator(self.state.global_step, row)
            parts.append(self.one_rollout(row, ids))
        self._sampler.config = replace(self._sampler.config, temperature=0.0)  # finishing a state takes no noise
        steps = max(part.entropy.shape[1] for part in parts)

        def joined(name, fill=None):
            tensors = [getattr(part, name) for part in parts]
            return torch.cat(
                [t if fill is None else pad(t, (0, 0, 0, steps - t.shape[1]), value=fill) for t in tensors]
            )

        ids, mask = left_pad(prompt_ids, self._sampler.special.pad, "cpu")
        names = ("tokens", "commit_step", "steps", "confidence", "fallback", "parent", "shared_steps")
        per_row = {name: joined(name) for name in names if getattr(parts[0], name) is not None}
        per_step = {"predictions": joined("predictions", 0), "entropy": joined("entropy", torch.nan)}
        self.latest = replace(parts[0], prompt_ids=ids, prompt_mask=mask, **per_row, **per_step)
        return self.latest

    def one_rollout(self, row, ids):
        return super().rollout([ids] * self.leaves)


class SecondHalfEndsEarly(FixedRollouts):
    def one_rollout(self, row, ids):
        output = self._sampler.model.get_output_embeddings()
        with patch.object(output, "forward", output.forward):
            favour(self._sampler.model, self._sampler.special.end_of_text, 6.0 * (row >= ROWS // 2))
            return super().one_rollout(row, ids)


LORA = {"lora": True}
EARLY = {"rollout_mixin": f"{__name__}.SecondHalfEndsEarly"}
# One process takes the long way. Of two, each has other groups that tie.
SAVINGS = {"savings": True, "partitioned": True, "beta": 0.0, "cfg_scale": 0.5, "num_generations": 4}
SAVINGS |= {"shuffle_dataset": False, "max_completion_length": 6, "diffusion_steps": 3}
RIVAL = {**LORA, **EARLY, "partitioned": True, "max_completion_length": 8, "max_steps": 2}
SHARDED = {**EARLY, "ds3_gather_for_generation": False, "partitioned": True}
EVALUATED = {"eval_strategy": "steps", "eval_steps": 1, "eval_on_start": True}
CASES = {
    "lora": LORA,
    "full": {},
    "groups_within_a_process": {**LORA, "num_generations": 3},
    "clipped_gradient": {"max_grad_norm": 0.05, "learning_rate": 0.5},
    "dapo": {**EARLY, "loss_type": "dapo", "scale_rewards": "batch"},
    "activation_checkpointing": {**LORA, "activation_checkpointing": True},
    "uneven_head_chunks": {**EARLY, "chunk_positions": 4, "activation_checkpointing": True},
    "one_process_ends_early": {**LORA, **EARLY, "step_sampling": "per_group", "lookahead_steps": 2},
    "committed_tokens": {**LORA, **EARLY, "trained_tokens": "committed", "states_per_update": 2, "partitioned": True},
    "diffu_grpo": {**LORA, "algorithm": "diffu_grpo", "learning_rate": 0.3},
    "unigrpo": {**LORA, "algorithm": "unigrpo", "learning_rate": 0.3},
    "sapo": {**LORA, "algorithm": "sapo"},
    "summed_states": {**LORA, **EARLY, "algorithm": "justgrpo", "partitioned": True, "max_completion_length": 8},
    "coupled_states": {**LORA, **EARLY, "algorithm": "coupled_grpo", "partitioned": True},
    "rival_egspo": {**RIVAL, "algorithm": "egspo", "states_per_update": 2},
    "rival_fork": {**RIVAL, "algorithm": "fork_grpo", "states_per_update": 3, "algorithm_kwargs": {"threshold": 0.1}},
    "rival_tree": {**RIVAL, "algorithm": "d_treerpo", "trees": 4, "algorithm_kwargs": {"distillation_weight": 1.0}},
    "savings_blocks": {**SAVINGS, "family": "converted", "states_per_update": 2},
    "savings_padding": {**SAVINGS, **LORA},
    "experts": {"family": "llada2", "partitioned": True, "max_completion_length": 4},
    "reward_model": {**LORA, **EARLY, "reward_model": True},
    "sync_ref_model": {"sync_ref_model": True, "ref_model_sync_steps": 1},
    "evaluation": {**LORA, **EVALUATED},
    "block_diffusion": {**EARLY, "family": "sdar"},
    "converted": {**EARLY, "family": "converted"},
    "converted_lora": {**LORA, "family": "converted", "algorithm": "unigrpo", "learning_rate": 0.3},
    "tied_head": {"family": "bert", "chunk_positions": 4},
    "partitioned": {"partitioned": True, "family": "converted"},
    "partitioned_adapter": {"partitioned": True, "family": "adapter"},
    "own_method": {**LORA, "algorithm": LATE_STEPS, "max_steps": 3},
    "own_module": {"algorithm": LearnedBaseline, "beta": 0.0, "partitioned": True},
    "idle_weight": {"idle_weight": True},
    "sharded_lookahead": {**SHARDED, **LORA, "step_sampling": "per_group", "lookahead_steps": 2, **EVALUATED},
    "sharded_cache": {**SHARDED, "kv_cache": "dual", "confidence_threshold": 0.1, "activation_checkpointing": True},
    "sharded_experts": {**SHARDED, "family": "llada2", "max_completion_length": 8, "confidence_threshold": 0.1},
    "sharded_adapter": {**SHARDED, "family": "adapter", "algorithm": "sapo", "reward_model": True},
    "sharded_tied_head": {**SHARDED, "family": "bert", "max_steps": 2},
}


def whole_weights(model):
    """The trained weights, also where ZeRO-3 has split them."""
    trained = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
    if not any(hasattr(weight, "ds_id") for weight in trained.values()):
        return {name: weight.detach().clone() for name, weight in trained.items()}
    import deepspeed

    with deepspeed.zero.GatheredParameters(list(trained.values())):
        return {name: weight.detach().clone() for name, weight in trained.items()}


def processes():
    return int(os.environ.get("WORLD_SIZE", 1))


def lora_config():
    torch.manual_seed(0)
    return LoraConfig(r=4, lora_alpha=8)


def _reward_model(tokenizer_folder):
    torch.manual_seed(1)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = BertConfig(
        vocab_size=VOCABULARY, num_labels=1, initializer_range=0.3, name_or_path=tokenizer_folder, **sizes
    )
    return BertForSequenceClassification(config).eval()


def _watch_routing(model):
    """Fills a list with the experts that each pass of an update calls."""
    routed = []

    def note(_, inputs):
        if torch.is_grad_enabled():
            routed.append(set(inputs[1].flatten().tolist()))

    for name, module in model.named_modules():
        if name.endswith(".experts"):
            module.register_forward_pre_hook(note)
    return routed


def _watch_gathering(model):
    """Fills a list with the share of the weights that is whole at each call of the head without gradients."""
    shares, weights = [], list(model.parameters())
    total = sum(getattr(weight, "ds_numel", weight.numel()) for weight in weights)

    def note(*_):
        if not torch.is_grad_enabled():
            shares.append(sum(weight.numel() for weight in weights) / total)

    model.get_output_embeddings().register_forward_pre_hook(note)
    return shares


def run(name, models, folder):
    settings = {
        "rollout_mixin": f"{__name__}.FixedRollouts",
        "per_device_train_batch_size": 3,
        "per_device_eval_batch_size": 4 // processes(),
        "gradient_accumulation_steps": ROWS // 3 // processes(),
        "optim": "sgd",
        "learning_rate": 0.1,
        "max_grad_norm": 0.0,
        "beta": 0.1,
        "max_steps": 3,
        **CASES[name],
    }
    if trees := settings.pop("trees", None):  # a micro-batch holds whole ones
        settings |= {"per_device_train_batch_size": 4, "gradient_accumulation_steps": trees // processes()}
    model = models[settings.pop("family", "llada")]
    rewards = [digits, _reward_model(model)] if settings.pop("reward_model", False) else digits
    if savings := settings.pop("savings", False):
        rewards = half_tied
    if "eval_steps" in settings:
        settings["eval_dataset"] = prompts(2)
    if settings.pop("idle_weight", False):
        model = load_model(model)
        model.register_parameter("idle", torch.nn.Parameter(torch.ones(3)))
    partitioned = settings.pop("partitioned", False)
    with (
        patch.object(head, "CHUNK_ELEMENTS", settings.pop("chunk_positions", 1000) * VOCABULARY),
        patch.object(ragged, "LEAST_SAVING", 0 if savings else ragged.LEAST_SAVING),
        without_savings() if savings and processes() == 1 else nullcontext(),
    ):
        peft_config = lora_config() if settings.pop("lora", False) else None
        trainer = make_trainer(model, folder, rewards, peft_config=peft_config, **settings)
        if partitioned and (plugin := trainer.accelerator.state.deepspeed_plugin) is not None:
            # By default ZeRO-3 keeps a weight as small as these whole on every process.
            plugin.deepspeed_config["zero_optimization"]["stage3_param_persistence_threshold"] = 0
            plugin.deepspeed_config["zero_force_ds_cpu_optimizer"] = False  # which would be Adam
        start = whole_weights(trainer.model)
        split_when_loaded = hasattr(trainer.model.get_input_embeddings().weight, "ds_id")
        routed, gathered = _watch_routing(trainer.model), _watch_gathering(trainer.model)
        trainer.train()
    trainer.save_model()
    return {
        "routed": routed,
        "most_gathered": max(gathered, default=None),
        "split_when_loaded": split_when_loaded,
        "tokens": trainer.latest.completion_ids,
        "start": start,
        "end": whole_weights(trainer.model),
        "log": {key: logged(trainer, key) for key in ("reward", "process_reward", "kl", "grad_norm", "eval_reward")},
        "steps": int(trainer.latest.steps.max()),
        "offloads": bool(getattr(getattr(trainer.model_wrapped, "optimizer", None), "offload_param", False)),
        "engine": (type(trainer.model_wrapped).__name__, trainer._resume_layout()["zero_stage"]),
        "folder": str(folder),
        "kept_whole": [getattr(weight, "ds_persist", True) for weight in trainer.model.parameters()],
    }


def offloaded(models, folder):
    """The case `sharded_cache`, with the shards and the optimizer on the host."""
    places = {f"ACCELERATE_DEEPSPEED_OFFLOAD_{part}_DEVICE": "cpu" for part in ("PARAM", "OPTIMIZER")}
    with patch.dict(os.environ, places):
        return run("sharded_cache", models, folder)


def own_noise(models, folder):
    """The real rollouts, of one group over all processes, and an evaluation after training."""
    sizes = dict.fromkeys(("per_device_train_batch_size", "per_device_eval_batch_size"), 4 // processes())
    settings = {"peft_config": lora_config(), "eval_dataset": prompts(2), "trainer_class": Spy}
    trainer = make_trainer(models["llada"], folder, **settings, **sizes)
    trainer.train()
    trajectory = trainer.cycles[-1].trajectory
    rollouts = {"prompts": trajectory.prompt_ids.tolist(), "tokens": trajectory.tokens.tolist()}
    return rollouts | {"evaluation": trainer.evaluate()["eval_reward"]}


def uneven_evaluation(models, folder):
    """Five rows, each with a reward of its own, in batches that do not divide them."""
    settings = {"per_device_eval_batch_size": 3, "num_generations_eval": 3, "eval_dataset": prompts(5)}
    trainer = make_trainer(models["llada"], folder, lambda row, **_: [2.0**n for n in row], **settings)
    trainer.train()
    return trainer.evaluate()["eval_reward"]


def bf16(models, folder):
    settings = {"peft_config": lora_config(), "bf16": True, "beta": 0.1, "max_steps": 3}
    trainer = make_trainer(models["llada"], folder, **settings)
    scores, gaps = trainer._get_per_token_logps_and_entropies, []

    def recording(*args, **kwargs):
        result = scores(*args, **kwargs)
        if result[0] is not None:
            batch = trainer._cycle.micro_batch(trainer._step % 2, 4)
            old = batch.get("old_per_token_logps", batch["ref_per_token_logps"])
            gaps.append(float((result[0].detach() - old).abs().max()))
        return result

    trainer._get_per_token_logps_and_entropies = recording
    trainer.train()
    experts = make_trainer(models["llada2"], folder / "experts", bf16=True, max_steps=1)
    experts.train()
    experts.save_model()
    return {
        "log_ratios": gaps,
        "dtypes": {str(weight.dtype) for weight in trainer.model.parameters()},
        "experts": folder / "experts",
        "router_bias": next(experts.model.buffers()),
    }
