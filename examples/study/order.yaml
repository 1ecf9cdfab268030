# The order task, one token a step. Put it after study.yaml.
task: examples/study/order.py:Order
max_completion_length: 12
diffusion_steps: 12
block_length: 12
