# Masked SFT on s1K, with d1's settings. For "SFT + X", merge the adapter and train X on the result.
#   trl-papo sft --config sft_s1k
model_name_or_path: GSAI-ML/LLaDA-8B-Instruct
dtype: bfloat16
bf16: true
dataset_name: simplescaling/s1K
output_dir: runs/sft_s1k

use_peft: true
lora_r: 128
lora_alpha: 256
lora_target_modules: [q_proj, k_proj, v_proj]
learning_rate: 1e-5
num_train_epochs: 20
max_length: 4096

# Our choice, to fit 4096 tokens on a GPU.
per_device_train_batch_size: 1
gradient_accumulation_steps: 4
activation_checkpointing: true

logging_steps: 10
save_steps: 100
