# EGSPO, with its authors' settings: each rollout's 8 steps of highest entropy, two of them in each of four updates.
#   trl-papo train --config gsm8k egspo --output_dir runs/gsm8k-egspo
algorithm: egspo
num_iterations: 4
states_per_update: 2
num_generations: 8
per_device_train_batch_size: 6
gradient_accumulation_steps: 1
temperature: 0.9
beta: 0.04
epsilon: 0.2
epsilon_high: 0.5
learning_rate: 3e-5
