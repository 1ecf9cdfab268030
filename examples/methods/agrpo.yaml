# AGRPO, with its authors' settings for GSM8K, the only task that they give a config for.
#   trl-papo train --config gsm8k agrpo --output_dir runs/gsm8k-agrpo
algorithm: agrpo
states_per_update: 24
remasking: random
max_completion_length: 384
diffusion_steps: 128
block_length: 12
temperature: 0.6
top_p: 0.99
top_k: 150
num_generations: 8
per_device_train_batch_size: 8
num_iterations: 1
beta: 0.0
epsilon: 0.2
learning_rate: 5e-6
lora_r: 64
lora_alpha: 64
