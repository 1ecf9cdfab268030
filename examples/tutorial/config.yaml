model_name_or_path: distilbert/distilbert-base-uncased
output_dir: runs/words

dataset_name: examples/tutorial/words.csv
prompt_template: "{word} is my favorite"
reward_funcs: [examples/tutorial/reward.py:names_the_kind]
outcome_only_rewards: []  # every reward may also score unfinished text
validation_size: 40

max_completion_length: 2
diffusion_steps: 2
num_generations: 8
per_device_train_batch_size: 32
use_peft: true
learning_rate: 1e-3
max_steps: 16
activation_checkpointing: false
logging_steps: 1
