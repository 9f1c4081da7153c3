#!/bin/bash
# Run a job with seeds 1 to COUNT as an array, and merge them into FOLDER/merged.h5 when all have succeeded.
#
#   jobs/slurm/submit_array.sh JOB.toml FOLDER COUNT [sbatch options for the array ...]
#
# Give options that the merge needs too through the environment: SBATCH_ACCOUNT, SBATCH_PARTITION.
set -eu
scripts=$(cd "$(dirname "$0")" && pwd)
job=$1 folder=$2 count=$3
shift 3
mkdir -p "$folder"
array=$(sbatch --parsable --array="1-$count" "$@" "$scripts/array_task.sbatch" "$scripts" "$job" "$folder")
sbatch --dependency="afterok:${array%%;*}" "$scripts/merge.sbatch" "$folder"
