# ESPO, with its authors' settings for GSM8K.
#   trl-papo train --config gsm8k espo --output_dir runs/gsm8k-espo
# MATH: num_generations 16. Countdown: beta 3e-3, diffusion_steps 128, epsilon 0. Sudoku: beta 1e-2, diffusion_steps 128.
# Code: beta 1e-2, num_generations 10, no LoRA, learning_rate 1e-6.
algorithm: espo
num_generations: 6
per_device_train_batch_size: 6
num_iterations: 8
temperature: 1.0
diffusion_steps: 256
beta: 1e-3
epsilon: 0.2
learning_rate: 3e-6
activation_checkpointing: true  # a rollout's states share one pass
