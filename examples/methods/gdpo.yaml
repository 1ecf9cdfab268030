# GDPO, with its authors' settings for Countdown, the only task that they give a script for.
#   trl-papo train --config gsm8k gdpo --output_dir runs/gsm8k-gdpo
algorithm: gdpo
num_iterations: 12
beta: 0.0
num_generations: 6
per_device_train_batch_size: 6
gradient_accumulation_steps: 2
temperature: 0.9
epsilon: 0.5
learning_rate: 3e-7
activation_checkpointing: true  # a rollout's states share one pass
