# PAPO with GSM8K's five rewards, on the model that smollm2_sft leaves and on other rows. See docs/real-model.md.
#   trl-papo train --config smollm2_gsm8k
model_name_or_path: runs/smollm2/sft
dtype: float32
output_dir: runs/smollm2/papo

task: gsm8k
dataset_train_split: train[400:900]
validation_size: 0
system_prompt: Solve the problem.
prompt_template: "{question}"

max_completion_length: 96
temperature: 0.8
num_generations: 6
num_iterations: 12

# A cycle is one prompt, and its 6 x 12 states make one update, so the old policy needs no pass of its own.
# One state a pass feeds nothing beyond that state's block.
per_device_train_batch_size: 1
steps_per_generation: 6
gradient_accumulation_steps: 72
activation_checkpointing: false

use_peft: true
lora_r: 64
lora_alpha: 64
lora_target_modules: [q_proj, v_proj, up_proj, down_proj]
learning_rate: 5e-4
lr_scheduler_type: constant
max_steps: 40

logging_steps: 1
save_steps: 2
save_total_limit: 1
resume_from_checkpoint: true
