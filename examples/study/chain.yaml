# The chain task, one token a step. Put it after study.yaml.
task: examples/study/chain.py:Chain
max_completion_length: 16
diffusion_steps: 16
block_length: 4
