# TraceRL with its authors' settings: 32 prompts an update on eight GPUs.
#   trl-papo train --config gsm8k tracerl --output_dir runs/gsm8k-tracerl
algorithm: tracerl
tracerl_accuracy_range: [0.2, 0.8]  # with no task, the total reward stands in for accuracy
use_peft: false
num_generations: 8
per_device_train_batch_size: 8
gradient_accumulation_steps: 4
num_iterations: 1
max_completion_length: 512
diffusion_steps: 512
temperature: 0.8
beta: 0.01
epsilon: 0.2
learning_rate: 1e-6
activation_checkpointing: true  # all weights are trained
