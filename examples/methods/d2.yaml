# d2-StepMerge, with its authors' settings for GSM8K.
#   trl-papo train --config gsm8k d2 --output_dir runs/gsm8k-d2
# MATH: 16 states, a canvas of 512 in 256 steps. Countdown and Sudoku: 16 states, a canvas of 128 in 64 steps, and
# num_iterations 8. Sudoku: temperature 0.3.
algorithm: d2
states_per_update: 8
num_iterations: 12
beta: 0.04
num_generations: 6
per_device_train_batch_size: 6
gradient_accumulation_steps: 2
temperature: 0.9
epsilon: 0.5
learning_rate: 3e-6
