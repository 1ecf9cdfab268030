# PAPO on GSM8K with the settings that were its fastest on a toy task. docs/performance.md has what they cost, and the
# flags for AGRPO, which was faster still.
#   trl-papo train --config gsm8k_fast
model_name_or_path: GSAI-ML/LLaDA-8B-Instruct
dtype: bfloat16
bf16: true
task: gsm8k
output_dir: runs/gsm8k_fast

# From the paper (Appendix A.2), for eight GPUs. Add `load_in_4bit: true` for a 4-bit base.
use_peft: true
lora_r: 128
lora_alpha: 64
learning_rate: 3e-6
adam_beta1: 0.9
adam_beta2: 0.99
weight_decay: 0.1
max_grad_norm: 0.2
per_device_train_batch_size: 6
gradient_accumulation_steps: 2
num_iterations: 12
entropy_alpha: 1.0
max_steps: 8000
max_completion_length: 256

# Not in the paper. A cache can ruin some models' decoding: heed its warning.
kv_cache: dual
confidence_threshold: 0.9
states_per_update: 2
beta: 0.0  # no reference policy, and no pass on a state with no advantage

# From d1, which the paper defers to.
num_generations: 6
temperature: 0.9
epsilon: 0.5
lr_scheduler_type: constant
lora_target_modules: [q_proj, k_proj, v_proj, up_proj]

activation_checkpointing: false  # for GPUs of 80 GB; turn it on if --dry_run says that yours are too small
logging_steps: 12
save_steps: 100
resumable_checkpoints: 2  # older ones keep only their weights, which is all that eval reads
eval_strategy: steps
eval_steps: 500
per_device_eval_batch_size: 8
num_generations_eval: 1
