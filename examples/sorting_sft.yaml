# A short SFT, which teaches ModernBERT the layout of a sorted list. See docs/real-model.md.
#   trl-papo sft --config sorting_sft
model_name_or_path: answerdotai/ModernBERT-base
dtype: float32
output_dir: runs/sorting/sft

task: sorting
dataset_train_split: train[:96]
validation_size: 0
max_completion_length: 5

learning_rate: 3e-5
lr_scheduler_type: constant
num_train_epochs: 1
per_device_train_batch_size: 8

logging_steps: 4
save_strategy: "no"
