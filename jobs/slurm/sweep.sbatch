#!/bin/bash
# A sweep on several nodes. Before the time limit it saves, and puts itself back in the queue.
#
#   sbatch [--nodes=8 --time=12:00:00 ...] jobs/slurm/sweep.sbatch JOB.toml SWEEP.h5 --vary KEY=VALUES [--vary ...]
#
# Load the MPI module and activate the Python environment first: sbatch passes them on.
# INCHWORM_PMI is srun's --mpi: pmi2 for MPICH and Intel MPI, pmix for Open MPI.
#SBATCH --job-name=inchworm-sweep
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
job=$1 result=$2
shift 2

# --wait ends the other ranks if one dies. --kill-on-bad-exit would too, but it can hide status 75.
srun --mpi="${INCHWORM_PMI:-pmi2}" --wait=30 inchworm sweep "$job" --output "$result" --resume "$@"
status=$?
# Failed points give status 1, and no requeue: they would most likely fail again.
if [ "$status" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
