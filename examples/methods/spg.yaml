# SPG, with its authors' settings.
#   trl-papo train --config gsm8k spg --output_dir runs/gsm8k-spg
# Sudoku: spg_gamma 1 and temperature 0.3, with a three-shot prompt.
algorithm: spg
spg_gamma: 1.5
spg_omega: 0.5
num_iterations: 4
beta: 0.0
num_generations: 6
per_device_train_batch_size: 6
gradient_accumulation_steps: 2
temperature: 0.9
learning_rate: 3e-6
activation_checkpointing: true  # a rollout's states share one pass
