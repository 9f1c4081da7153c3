#!/bin/bash
# A scaling sweep: one job for each rank count. `strong` keeps the work fixed, and `weak` the work of a rank.
#
#   jobs/slurm/submit_scaling.sh strong|weak JOB.toml FOLDER SAMPLES RANKS...
#   python benchmarks/scaling.py --collect FOLDER
#
# SAMPLES is solver.samples, for each rank if weak. SBATCH_TIMELIMIT and its like set further options.
set -eu
kind=$1 job=$2 folder=$3 samples=$4
shift 4
mkdir -p "$folder"
for ranks in "$@"; do
    case $kind in
        strong) total=$samples ;;
        weak) total=$((samples * ranks)) ;;
        *) echo "the first argument is strong or weak, not $kind" >&2; exit 2 ;;
    esac
    sbatch --job-name="inchworm-$kind" --ntasks="$ranks" --exclusive <<SCRIPT
#!/bin/bash
#SBATCH --time=01:00:00
srun ${INCHWORM_PMI:+--mpi=$INCHWORM_PMI} --wait=30 inchworm run $(printf %q "$job") --overwrite \\
    --output $(printf %q "$folder/${kind}_$ranks.h5") --set solver.samples=$total
SCRIPT
done
