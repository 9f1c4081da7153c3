#!/bin/bash
# A sweep on several nodes. Before the time limit it saves, and puts itself back in the queue.
#
#   sbatch [--nodes=8 --time=12:00:00 ...] jobs/slurm/sweep.sbatch JOB.toml SWEEP.h5 --vary KEY=VALUES [--vary ...]
#
# Load the MPI module and activate the Python environment first: sbatch passes them on.
# INCHWORM_PMI is srun's --mpi, where the site's default does not fit: pmi2 for MPICH, pmix for Open MPI.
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
srun ${INCHWORM_PMI:+"--mpi=$INCHWORM_PMI"} --wait=30 inchworm sweep "$job" --output "$result" --resume "$@"
status=$?
# Failed points give status 1, and no requeue: they would most likely fail again.
if [ "$status" -eq 75 ]; then
    # One task of an array has the id of the whole array, so a task is named by its number.
    id=$SLURM_JOB_ID
    if [ -n "${SLURM_ARRAY_TASK_ID:-}" ]; then
        id=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    fi
    # SLURM would requeue for ever. So each launch notes what is saved, and the third with the same note is the last.
    note="$id $(python3 -m inchworm_hpc.io.results.digest "$result")" ||
        echo "inchworm: warning: progress cannot be seen, since python3 is not that of inchworm's environment" >&2
    echo "$note" >> "$result.launches" || exit 1
    if [ "$(grep -cxF -- "$note" "$result.launches")" -lt 3 ]; then
        scontrol requeue "$id"
        exit 75
    fi
    echo "inchworm: error: $result got no further in two launches, so the job is not requeued." \
        "One step has to fit in a launch: submit it again with a longer --time, or with more ranks" >&2
    status=1
fi
rm -f -- "$result.launches"
exit "$status"
