#!/bin/bash
# One cell of a sweep for each task of the array. The arguments are those of `lit-mssm sweep`.
#SBATCH --job-name=mssm-sweep
#SBATCH --ntasks=1
#SBATCH --requeue
#SBATCH --signal=B:USR1@60
#SBATCH --open-mode=append

source "${LIT_MSSM_SLURM:-slurm}/requeue.sh" || exit
export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
cell=$((${LIT_MSSM_FIRST_CELL:-0} + SLURM_ARRAY_TASK_ID))
run_and_requeue "${LIT_MSSM_PYTHON:-python}" -m lit_mssm sweep "$@" --cell "$cell"
