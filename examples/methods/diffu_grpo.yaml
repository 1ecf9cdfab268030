# diffu-GRPO, with the settings and the gradient of d1's code.
#   trl-papo train --config gsm8k diffu_grpo --output_dir runs/gsm8k-diffu_grpo
algorithm: diffu_grpo
loss_type: bnpo  # a mean over all tokens, not over each rollout first
divide_by_temperature: false
num_iterations: 12
beta: 0.04
num_generations: 6
per_device_train_batch_size: 6
gradient_accumulation_steps: 2
temperature: 0.9
epsilon: 0.5
learning_rate: 3e-6
