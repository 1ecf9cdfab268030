# The SFT that makes a starting model for one of the study's tasks, from a teacher who often slips.
use_cpu: true
per_device_train_batch_size: 64
max_steps: 3000
learning_rate: 3e-3
warmup_steps: 20
save_strategy: "no"
