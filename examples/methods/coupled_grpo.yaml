# coupled-GRPO, with the settings of DiffuCoder, which trained all weights on code.
#   trl-papo train --config gsm8k coupled_grpo --output_dir runs/gsm8k-coupled_grpo
algorithm: coupled_grpo
use_peft: false
num_generations: 10
per_device_train_batch_size: 5
gradient_accumulation_steps: 2
num_iterations: 2
temperature: 1.0
diffusion_steps: 256
beta: 0.01
epsilon: 0.5
learning_rate: 1e-6
sync_ref_model: true
ref_model_sync_steps: 64
activation_checkpointing: true  # a rollout's states share one pass
