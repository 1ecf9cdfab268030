# Precision, accumulation and clipping come from the training config.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 1
rdzv_backend: static
same_network: true
