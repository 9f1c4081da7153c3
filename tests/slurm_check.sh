#!/bin/bash
# Run the scripts of jobs/slurm under a real one-node SLURM, in a network namespace with only loopback.
# Needs root, Debian's slurm-wlm, munge and iproute2, two cores, and `inchworm` with MPICH on the PATH.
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

echo "submit_array.sh: three seeds and their merge"
sed 's/^samples = .*/samples = 64/' "$job" > small.toml
"$scripts/submit_array.sh" small.toml array 3 "${one_node[@]}"
await queue_is_empty
grep "24 runs from 3" slurm-*.out

echo "submit_scaling.sh: strong and weak"
"$scripts/submit_scaling.sh" strong small.toml scaling 1024 1 2
"$scripts/submit_scaling.sh" weak small.toml scaling 512 1 2
await queue_is_empty
python "$project/benchmarks/scaling.py" --collect scaling
echo "the SLURM scripts work"
