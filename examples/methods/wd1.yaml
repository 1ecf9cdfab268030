# wd1, with its authors' settings.
#   trl-papo train --config gsm8k wd1 --output_dir runs/gsm8k-wd1
# Sudoku: num_iterations 8.
algorithm: wd1
num_iterations: 12
beta: 0.0
num_generations: 6
per_device_train_batch_size: 6
gradient_accumulation_steps: 2
temperature: 0.9
learning_rate: 3e-6
