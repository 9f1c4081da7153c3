#!/bin/bash
# Run the scripts of jobs/slurm under a real one-node SLURM, in a network namespace with only loopback.
# Needs root, Debian's slurm-wlm, munge and iproute2, two cores, and an active environment with `inchworm` and MPICH.
set -euo pipefail
if [ "${1:-}" != inside ]; then
    exec unshare --net bash "$0" inside
fi
ip link set lo up
ip address add 127.0.0.2/8 dev lo

project=$(cd "$(dirname "$0")/.." && pwd)
scripts=$project/jobs/slurm job=$project/jobs/kondo_quench.toml
work=$(mktemp -d) host=$(hostname -s) daemons=()
chmod 755 "$work"
cd "$work"
finish() {
    status=$?
    [ "$status" -eq 0 ] || tail -n 20 ./*.log slurm-*.out || true
    timeout 10 scancel --user=root || true
    kill "${daemons[@]}" || true
    wait
    rm -rf "$work"
    exit "$status"
}
trap finish EXIT

export SLURM_CONF=$work/slurm.conf
cat > "$SLURM_CONF" <<CONF
ClusterName=local
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$work/munge.sock,cred_expire=10
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
MpiDefault=pmi2
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2
ReturnToService=2
NodeName=$host NodeAddr=127.0.0.1 CPUs=2
PartitionName=debug Nodes=ALL Default=YES State=UP
CONF
mkdir state spool
mungekey --keyfile="$work/munge.key"
munged -F --key-file="$work/munge.key" --socket="$work/munge.sock" --pid-file="$work/munge.pid" \
    --seed-file="$work/munge.seed" > munged.log 2>&1 &
daemons+=($!)

await() {
    for _ in $(seq 300); do
        if "$@" 2> /dev/null; then return; fi
        sleep 1
    done
    echo "timed out: $*" >&2
    return 1
}
node_is_idle() { [ "$(sinfo --noheader --format=%t)" = idle ]; }
queue_is_empty() { [ -z "$(squeue --noheader)" ]; }
job_has() { scontrol show job "$1" | grep -w "$2" > /dev/null; }
has_files() { compgen -G "$1" > /dev/null; }

await test -S munge.sock
slurmctld -D -c > slurmctld.log 2>&1 &
daemons+=($!)
slurmd -D > slurmd.log 2>&1 &
daemons+=($!)
await node_is_idle
one_node=(--nodes=1 --ntasks-per-node=2)

echo "run.sbatch: a signal, a requeue, and the numbers of an uninterrupted run"
inchworm run "$job" --output straight.h5 --progress none > /dev/null
id=$(sbatch --parsable "${one_node[@]}" "$scripts/run.sbatch" "$job" requeued.h5 --set checkpoint.every_seconds=1)
await test -e requeued.h5
scancel --signal=USR1 "$id"
await queue_is_empty
grep "stopped by SIGUSR1" "slurm-$id.out"
grep "resuming" "slurm-$id.out"
cmp <(inchworm export straight.h5) <(inchworm export requeued.h5)

sed 's/^samples = .*/samples = 64/' "$job" > small.toml

echo "sweep.sbatch: the same for a sweep"
points=(--set solver.t_max=4 --vary model.U=6:8:6)
inchworm sweep small.toml "${points[@]}" --output straight_sweep.h5 --progress none > /dev/null
id=$(sbatch --parsable "${one_node[@]}" "$scripts/sweep.sbatch" small.toml sweep.h5 "${points[@]}")
await has_files "sweep.h5.points/*.point"
scancel --signal=USR1 "$id"
await queue_is_empty
grep "stopped by SIGUSR1" "slurm-$id.out"
grep "resuming sweep.h5: keeping [1-5] point" "slurm-$id.out"
cmp <(inchworm export straight_sweep.h5) <(inchworm export sweep.h5)

echo "submit_array.sh: three seeds and their merge. The last task has the array's id, and is requeued alone"
"$scripts/submit_array.sh" small.toml array 3 "${one_node[@]}"
id=$(squeue --noheader --name=inchworm-array --format=%F | sort -u)
await test -e array/seed3.h5.lock
job_has "${id}_3" "JobId=$id"
scancel --signal=USR1 "${id}_3"
await queue_is_empty
job_has "${id}_1" Restarts=0
job_has "${id}_2" Restarts=0
job_has "${id}_3" Restarts=1
grep "24 runs from 3" slurm-*.out

echo "run.sbatch: a job whose step never fits in a launch ends by itself"
endless=(--set solver.samples=1000000000 --set solver.max_order=2 --set solver.t_max=0.5)
id=$(sbatch --parsable "${one_node[@]}" "$scripts/run.sbatch" "$job" stuck.h5 "${endless[@]}")
for restarts in 0 1 2; do
    await job_has "$id" "Restarts=$restarts"
    await test -e stuck.h5.lock
    sleep 10 # for the pilot, which is progress
    scancel --signal=USR1 "$id"
done
await queue_is_empty
job_has "$id" JobState=FAILED
grep "got no further" "slurm-$id.out"

echo "run.sbatch: INCHWORM_PMI replaces the site's default, and a wrong one is named"
id=$(INCHWORM_PMI=none sbatch --parsable "${one_node[@]}" "$scripts/run.sbatch" small.toml wrong.h5)
await queue_is_empty
grep "INCHWORM_PMI" "slurm-$id.out"

echo "submit_scaling.sh: strong and weak"
"$scripts/submit_scaling.sh" strong small.toml scaling 1024 1 2
"$scripts/submit_scaling.sh" weak small.toml scaling 512 1 2
await queue_is_empty
python "$project/benchmarks/scaling.py" --collect scaling
echo "the SLURM scripts work"
