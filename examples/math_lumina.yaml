# PAPO on maths problems about pictures, with Lumina-DiMOO, on eight GPUs of 80 GB. It needs the
# `lumina` extra, and data with `problem`, `answer` and `image` columns.
#   trl-papo train --config math_lumina --dataset_name problems.jsonl
model_name_or_path: Alpha-VLLM/Lumina-DiMOO
dtype: bfloat16
bf16: true
task: math500
dataset_name: problems.jsonl
image_fit: squash  # a crop would cut off a diagram's edges
output_dir: runs/math_lumina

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
# Unset, a block is 32 tokens and the steps are half the canvas: 128.

# From d1, which the paper defers to.
num_generations: 6
temperature: 0.9
beta: 0.04
epsilon: 0.5
lr_scheduler_type: constant

activation_checkpointing: true  # without it, the longest prompts may not fit in 80 GB
logging_steps: 12
save_steps: 100
resumable_checkpoints: 2  # older ones keep only their weights, which is all that eval reads
eval_strategy: steps
eval_steps: 500
per_device_eval_batch_size: 8
num_generations_eval: 1
