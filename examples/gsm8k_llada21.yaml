# PAPO on GSM8K with LLaDA2.1-mini, whose rollouts edit tokens that they have written, on eight GPUs of 80 GB.
#   trl-papo train --config gsm8k_llada21
#   trl-papo eval --model_name_or_path runs/gsm8k_llada21 --confidence_threshold 0.7 --editing_threshold 0.5
model_name_or_path: inclusionAI/LLaDA2.1-mini
dtype: bfloat16
bf16: true
task: gsm8k
output_dir: runs/gsm8k_llada21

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

# LLaDA2.1's own way of decoding, in its blocks of 32, at the thresholds that are advised for quality.
confidence_threshold: 0.7
editing_threshold: 0.5
max_post_steps: 16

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
