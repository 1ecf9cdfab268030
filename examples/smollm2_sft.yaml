# Teaches a converted SmolLM2 to fill in masks, on GSM8K's worked solutions. See docs/real-model.md.
#   trl-papo sft --config smollm2_sft
model_name_or_path: runs/smollm2/converted
dtype: float32
output_dir: runs/smollm2/sft

task: gsm8k
dataset_train_split: train[:400]
validation_size: 0
# SFT teaches the reply's layout, so the prompt need not spend tokens on it.
system_prompt: Solve the problem.
prompt_template: "{question}"

learning_rate: 2e-4
warmup_steps: 10
num_train_epochs: 1
# One row a pass has no padding to pay for.
per_device_train_batch_size: 1
gradient_accumulation_steps: 2

logging_steps: 20
save_steps: 40
save_total_limit: 1
resume_from_checkpoint: true
