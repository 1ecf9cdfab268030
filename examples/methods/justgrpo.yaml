# JustGRPO, with its authors' settings for all tasks: 64 prompts an update on eight GPUs, and no LoRA.
#   trl-papo train --config gsm8k justgrpo --output_dir runs/gsm8k-justgrpo
algorithm: justgrpo
include_padding_tokens: true
use_peft: false
num_generations: 16
per_device_train_batch_size: 16
gradient_accumulation_steps: 8
num_iterations: 1
temperature: 1.0
beta: 0.0
learning_rate: 5e-6
max_steps: 125
max_completion_length: 256
diffusion_steps: 256  # for evaluation while training; give `trl-papo eval` the same
logging_steps: 1
save_steps: 25
eval_steps: 25
activation_checkpointing: true  # all weights are trained
