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
weight_decay: 0.1
num_train_epochs: 20
max_length: 4096

# d1's batch of 16, on eight GPUs. One row a pass fits 4096 tokens.
per_device_train_batch_size: 1
gradient_accumulation_steps: 2
activation_checkpointing: true

logging_steps: 10
save_steps: 100
resumable_checkpoints: 2  # older ones keep only their weights, which is all that eval reads
