# Ours, not the paper's: PAPO on the tokens that each step committed, with the settings of docs/algorithms.md.
#   trl-papo train --config gsm8k papo_committed --output_dir runs/gsm8k-papo_committed
algorithm: papo
trained_tokens: committed
entropy_alpha: 1.0
process_reward_weight: 0.0
num_iterations: 4
states_per_update: 2
lr_scheduler_type: linear
max_grad_norm: 0.2
