"""What to say of a setting that does not exist here, when it is a name that other tools use."""

from collections.abc import Collection

_DROPPED = {"max_prompt_length": "prompts are never cut, and one that is too long for the model is refused. Remove it."}
_THEIR_NAMES = {
    "learning_rate": "lr",
    "model_name_or_path": "model model_name model_path model_id pretrained checkpoint checkpoint_path",
    "max_completion_length": "max_new_tokens max_tokens gen_length max_response_length max_gen_toks",
    "max_length": "max_seq_length max_seq_len cutoff_len",
    "per_device_train_batch_size": "batch_size bs micro_batch_size train_batch_size",
    "per_device_eval_batch_size": "batch_size bs eval_batch_size",
    "gradient_accumulation_steps": "grad_accum grad_accum_steps",
    "num_train_epochs": "epochs num_epochs",
    "max_steps": "steps num_steps",
    "diffusion_steps": "steps num_steps denoising_steps",
    "block_length": "block_size",
    "mask_token_id": "mask_id",
    "dataset_name": "dataset data data_path train_file data_files",
    "reward_funcs": "reward rewards reward_fn reward_func reward_function",
    "num_generations": "group_size num_rollouts",
    "beta": "kl_coef kl_beta",
    "epsilon": "clip_range cliprange clip_ratio",
    "lora_r": "lora_rank",
    "use_peft": "lora use_lora",
    "num_processes": "num_gpus nproc_per_node",
    "output_dir": "output out save_dir",
    "report_to": "wandb",
}


def known_elsewhere(name: str, settings: Collection[str]) -> str | None:
    """The end of a sentence that begins "NAME is not a setting here: "."""
    meant = [ours for ours, theirs in _THEIR_NAMES.items() if name in theirs.split() and ours in settings]
    return _DROPPED.get(name) or (f"use {' or '.join(f'--{ours}' for ours in meant)}." if meant else None)
