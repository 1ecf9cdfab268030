#!/bin/bash
# PAPO on two machines with four GPUs each, in a job that may be pre-empted.
#   sbatch examples/slurm.sbatch
# The output folder must be on a file system that all machines share.
#SBATCH --job-name=papo
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=32
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# SIGTERM 15 minutes before the limit. Allow for one cycle's rollouts and a save.
#SBATCH --signal=TERM@900

set -euo pipefail

export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=1800 # or the workers are killed 30 s after SIGTERM
export ZERO2 HEAD PROCESSES PORT
ZERO2=$(python -c 'from importlib.resources import files; print(files("trl_papo") / "cli/accelerate_configs/zero2.yaml")')
HEAD=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
PROCESSES=$((SLURM_NNODES * ${SLURM_GPUS_PER_NODE##*:}))
PORT=$((20000 + SLURM_JOB_ID % 10000))

# In single quotes, so that each machine fills in its own rank. Submitting the job again continues the run.
srun --kill-on-bad-exit bash -c 'exec accelerate launch --config_file "$ZERO2" \
    --num_machines "$SLURM_NNODES" --num_processes "$PROCESSES" --machine_rank "$SLURM_NODEID" \
    --main_process_ip "$HEAD" --main_process_port "$PORT" \
    -m trl_papo train --config gsm8k --output_dir runs/gsm8k --resume_from_checkpoint true'
