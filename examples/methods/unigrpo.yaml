# UniGRPO, from MMaDA's paper. Its authors' settings for these tasks are not known, so these are d1's.
#   trl-papo train --config gsm8k unigrpo --output_dir runs/gsm8k-unigrpo
algorithm: unigrpo
num_iterations: 12
beta: 0.04
num_generations: 6
per_device_train_batch_size: 6
gradient_accumulation_steps: 2
temperature: 0.9
epsilon: 0.5
learning_rate: 3e-6
