#!/bin/bash
# Choose among a sweep's finished cells. The arguments are those of `lit-mssm select`.
#SBATCH --job-name=mssm-select
#SBATCH --ntasks=1
#SBATCH --time=15
#SBATCH --requeue
#SBATCH --open-mode=append

export OMP_NUM_THREADS=1
exec "${LIT_MSSM_PYTHON:-python}" -m lit_mssm select "$@"
