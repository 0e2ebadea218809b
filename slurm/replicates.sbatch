#!/bin/bash
# A share of the bootstrap replicates for each task. The arguments are those of `lit-mssm select`.
#SBATCH --job-name=mssm-replicates
#SBATCH --ntasks=1
#SBATCH --requeue
#SBATCH --open-mode=append

export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
share=$((SLURM_ARRAY_TASK_ID + 1))/$SLURM_ARRAY_TASK_COUNT
exec "${LIT_MSSM_PYTHON:-python}" -m lit_mssm select "$@" --share "$share"
