# The repeats task, one token a step. Put it after study.yaml.
task: examples/study/repeats.py:Repeats
max_completion_length: 12
diffusion_steps: 12
block_length: 4
