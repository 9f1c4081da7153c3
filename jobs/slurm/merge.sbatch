#!/bin/bash
# The last step of submit_array.sh: pool the seeds in a folder.
#SBATCH --job-name=inchworm-merge
#SBATCH --time=00:15:00
set -eu
inchworm merge "$1"/seed*.h5 --output "$1/merged.h5" --overwrite
