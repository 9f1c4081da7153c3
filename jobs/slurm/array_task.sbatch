#!/bin/bash
# One task of submit_array.sh: the job with the task's number as its seed.
#SBATCH --job-name=inchworm-array
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
scripts=$1 job=$2 folder=$3
exec bash "$scripts/run.sbatch" "$job" "$folder/seed$SLURM_ARRAY_TASK_ID.h5" --set "solver.seed=$SLURM_ARRAY_TASK_ID"
