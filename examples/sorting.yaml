# PAPO on committed tokens teaches the model that sorting_sft leaves to sort, on other lists. See docs/real-model.md.
#   trl-papo train --config sorting
model_name_or_path: runs/sorting/sft
dtype: float32
output_dir: runs/sorting/papo

task: sorting
dataset_train_split: train[96:]
validation_size: 64
reward_weights: [0, 1]  # the format is only logged

max_completion_length: 5
diffusion_steps: 5
temperature: 1.5  # the surest token is committed first, so at 1 a group's replies soon become the same
num_generations: 8
per_device_train_batch_size: 64

trained_tokens: committed
process_reward_weight: 0.0
num_iterations: 1
states_per_update: 2
beta: 0.0

use_peft: true
lora_r: 16
lora_alpha: 16
lora_target_modules: [Wqkv, Wo, Wi]
activation_checkpointing: false
learning_rate: 6e-4
lr_scheduler_type: linear
max_grad_norm: 0.2
max_steps: 64

logging_steps: 4
eval_on_start: true
eval_strategy: steps
eval_steps: 32
per_device_eval_batch_size: 64
num_generations_eval: 1
save_steps: 16
save_total_limit: 1
resume_from_checkpoint: true
