# PAPO on GSM8K with Nemotron-Labs-Diffusion-8B, on eight GPUs of 80 GB.
#   trl-papo train --config gsm8k_nemotron
model_name_or_path: nvidia/Nemotron-Labs-Diffusion-8B
dtype: bfloat16
bf16: true
task: gsm8k
output_dir: runs/gsm8k_nemotron

# The settings are the paper's for LLaDA-8B (Appendix A.2). It did not train this model.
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
confidence_threshold: 0.9  # as the engines that serve it do, in its own blocks of 32

# From d1, which the paper defers to.
num_generations: 6
temperature: 0.9
beta: 0.04
epsilon: 0.5
lr_scheduler_type: constant

activation_checkpointing: false  # for GPUs of 80 GB; turn it on if --dry_run says that yours are too small
logging_steps: 12
save_steps: 100
resumable_checkpoints: 2  # older ones keep only their weights, which is all that eval reads
eval_strategy: steps
eval_steps: 500
per_device_eval_batch_size: 8
num_generations_eval: 1
