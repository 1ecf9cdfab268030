# Precision, accumulation and clipping come from the training config.
compute_environment: LOCAL_MACHINE
distributed_type: DEEPSPEED
deepspeed_config:
  zero_stage: 3
  zero3_init_flag: true
  zero3_save_16bit_model: true
  deepspeed_multinode_launcher: standard
num_machines: 1
rdzv_backend: static
same_network: true
