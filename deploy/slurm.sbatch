#!/bin/bash
# Calibrate on a Slurm allocation, with one Ray node on each of its nodes:
#
#   sbatch --nodes=4 --cpus-per-task=32 deploy/slurm.sbatch problem.toml runs/first [options of deki run]
#
# Submit it from an environment that has deki-dist, with the home folder and the run folder on shared storage.
# It resumes whenever the run folder exists: after pre-emption, a lost node or its own requeue at the time limit.
#
#SBATCH --job-name=deki
#SBATCH --ntasks-per-node=1
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@60
set -euo pipefail
problem=${1:?give the problem file}
folder=${2:?give the run folder}
shift 2

export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
ray get-auth-token --generate >/dev/null

cores=${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE}
head=$(getent ahostsv4 "$(hostname)" | awk 'NR == 1 { print $1 }')
port=$((20000 + SLURM_JOB_ID % 10000))

# The batch script runs on the first node, so the head and the coordinator share it.
srun --overlap --nodes=1 --ntasks=1 --cpus-per-task="$cores" --nodelist="$SLURMD_NODENAME" \
    ray start --block --head --node-ip-address="$head" --port="$port" --num-cpus="$cores" \
    --include-dashboard=false &
head_step=$!
until ray health-check --address="$head:$port" >/dev/null 2>&1; do
    kill -0 "$head_step"
    sleep 1
done
if ((others = SLURM_JOB_NUM_NODES - 1)); then
    srun --overlap --nodes="$others" --ntasks="$others" --cpus-per-task="$cores" --exclude="$SLURMD_NODENAME" \
        ray start --block --address="$head:$port" --num-cpus="$cores" &
fi

# Nodes may still be joining, so the method is told how many workers to plan for. Later options override this.
cluster=(--address "$head:$port" --workers $((cores * SLURM_JOB_NUM_NODES)))
if [[ -f $folder/journal.sqlite ]]; then
    deki resume "$folder" --address "$head:$port" &
else
    deki run "$problem" --out "$folder" "${cluster[@]}" "$@" &
fi
deki=$!

out_of_time=false
trap 'out_of_time=true; kill -TERM $deki' USR1
trap 'kill -TERM $deki' TERM
status=0
wait "$deki" || status=$?
while kill -0 "$deki" 2>/dev/null; do # a trap cuts a wait short
    status=0
    wait "$deki" || status=$?
done
if $out_of_time && ((status > 128)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
