# PAPO, as the tasks' own recipes have it.
#   trl-papo train --config gsm8k papo --output_dir runs/gsm8k-papo
algorithm: papo
num_iterations: 12
entropy_alpha: 1.0
