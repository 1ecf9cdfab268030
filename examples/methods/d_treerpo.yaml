# d-TreeRPO, with its authors' settings: four trees on each GPU, each of 4 children with 4 leaves.
#   trl-papo train --config gsm8k d_treerpo --output_dir runs/gsm8k-d_treerpo
algorithm: d_treerpo
num_generations: 16
per_device_train_batch_size: 64  # leaves. A pass feeds only their parents, which are 16 at most
gradient_accumulation_steps: 1
num_iterations: 12
beta: 0.01
epsilon: 0.4
learning_rate: 3e-5
max_steps: 6000  # of whole trees, where the authors take 30,000 of one parent in five
activation_checkpointing: true
