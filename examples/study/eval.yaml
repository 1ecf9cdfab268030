# How the study scores a run's last weights: greedily, on the test problems.
per_device_eval_batch_size: 100
with_start: false
with_validation: false
prompt_blind_replies: 0
