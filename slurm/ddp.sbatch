#!/bin/bash
# One fit, with a rank for each task. The arguments are those of `lit-mssm fit`.
# Give sbatch --nodes and --ntasks-per-node; the fit reads its devices from them.
#SBATCH --job-name=mssm-fit
#SBATCH --requeue
#SBATCH --signal=B:USR1@60
#SBATCH --open-mode=append

source "${LIT_MSSM_SLURM:-slurm}/requeue.sh" || exit
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
# Without --kill-on-bad-exit, the other ranks would wait for one that died before they met.
# NCCL may fail between GPUs that are hidden from each other, as --gpus-per-task would have them.
run_and_requeue srun --kill-on-bad-exit=1 --cpus-per-task="$OMP_NUM_THREADS" \
    ${SLURM_GPUS_PER_TASK:+--gpu-bind=none} \
    "${LIT_MSSM_PYTHON:-python}" -m lit_mssm fit "$@"
