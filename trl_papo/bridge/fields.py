"""The fields of `GRPOConfig` that a diffusion run cannot honour. None is ignored in silence."""

from dataclasses import MISSING, fields

from trl import GRPOConfig

from trl_papo.errors import PapoError

_REASONS = {
    "vLLM decodes left to right and records no trajectory": [
        "use_vllm",
        *(item.name for item in fields(GRPOConfig) if item.name.startswith("vllm_")),
    ],
    "it belongs to left-to-right decoding; the sampler takes temperature, top_k, top_p, remasking and kv_cache": [
        "min_p",
        "repetition_penalty",
        "generation_kwargs",
        "cache_implementation",
        "use_cache",
        "use_transformers_continuous_batching",
        "transformers_continuous_batching_config",
        "use_transformers_paged",
    ],
    "a canvas is filled in at once, so there is no point at which a tool could be called": [
        "max_tool_calling_iterations"
    ],
    "no balancing loss is computed, since it would tie each token to the rest of its batch": ["router_aux_loss_coef"],
    "Liger's kernels patch causal models only": ["use_liger_kernel", "liger_kernel_config"],
    "only DDP and DeepSpeed ZeRO are supported": ["fsdp", "fsdp_config", "parallelism_config"],
    "noise in the update alone would make the first ratio differ from 1": ["neftune_noise_alpha"],
    "a checkpoint is made whole on one shared file system": ["save_on_each_node"],
    "a group's rows must arrive in order": ["dataloader_in_order"],
    "GRPO has no labels or predictions for it to act on": [
        "label_smoothing_factor",
        "label_names",
        "include_for_metrics",
        "batch_eval_metrics",
        "average_tokens_across_devices",
        "do_predict",
    ],
    "GRPO orders its own batches; use shuffle_dataset": ["train_sampling_strategy", "length_column_name"],
}
REFUSED = {name: reason for reason, names in _REASONS.items() for name in names}


def refuse_unsupported(args: GRPOConfig) -> None:
    for item in fields(GRPOConfig):
        if item.name in REFUSED:
            value, default = getattr(args, item.name), [] if item.default is MISSING else item.default
            if value != default and (value or default):  # transformers turns some of its own None into False or {}
                raise PapoError(f"{item.name}={value!r} is not supported: {REFUSED[item.name]}. Leave it unset.")
