# ForkGRPO, with its authors' settings: 16 prompts an update on eight GPUs, and a threshold of 0.8.
#   trl-papo train --config gsm8k fork_grpo --output_dir runs/gsm8k-fork_grpo
algorithm: fork_grpo
num_generations: 16
per_device_train_batch_size: 4
gradient_accumulation_steps: 8
num_iterations: 1
temperature: 0.8
beta: 0.0
learning_rate: 2e-5
max_grad_norm: 0.5
lora_target_modules: all-linear  # attention and MLP
max_steps: 500  # our choice
logging_steps: 1
save_steps: 25
eval_steps: 25
