#!/bin/bash
# Calibrate on a Slurm allocation, with one Ray node on each of its nodes:
#
#   sbatch --nodes=4 --cpus-per-task=32 deploy/slurm.sbatch problem.toml runs/first [options of deki run]
#
# Submit it from an environment that has deki-dist, with the home folder and the run folder on shared storage.
# It resumes whenever the run folder exists: after pre-emption, a lost node or its own requeue at the time limit.
# It does not requeue after an allocation in which no run finished, since the next would do no better.
# The options hold then too, so submit it again with a larger --max-runs to go further.
# Workers get their next run as soon as they are free. For repeatable results or the paper's methods, add --no-asynchronous.
# Every node must join within JOIN_SECONDS, by default 300. Set HEAD_IP to choose the network that Ray uses.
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

fail() {
    echo "slurm.sbatch: $1" >&2
    exit 1
}

# The batch script runs on the first node, so the head and the coordinator share it.
mapfile -t others < <(scontrol show hostnames "$SLURM_JOB_NODELIST" | grep -Fvx "$SLURMD_NODENAME")

# This node's address as the others see it. Its own name will not do: Debian resolves that to 127.0.1.1.
own_address() {
    local other
    if ((${#others[@]} == 0)); then
        hostname -I | awk '{ print $1 ~ /^[0-9.]+$/ ? $1 : "127.0.0.1" }'
        return
    fi
    other=$(scontrol show node "${others[0]}" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')
    other=$(getent ahostsv4 "$other" | awk 'NR == 1 { print $1 }')
    PATH=$PATH:/usr/sbin:/sbin ip -o route get "$other" | sed -n 's/.* src \([^ ]*\).*/\1/p'
}
head=${HEAD_IP:-$(own_address || true)}
[[ $head ]] || fail "cannot tell this node's address. Set HEAD_IP."
port=$((20000 + SLURM_JOB_ID % 10000))

logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT
declare -A steps

# Without --cpus-per-task, nodes may differ, so each one counts its own cores. Ray would take the whole node's memory
# for its own. A step is no MPI job, whatever the site's MpiDefault says.
start_ray() {
    local node=$1
    shift
    # shellcheck disable=SC2016
    PYTHONUNBUFFERED=1 srun --overlap --mpi=none --nodes=1 --ntasks=1 --nodelist="$node" \
        ${SLURM_CPUS_PER_TASK:+"--cpus-per-task=$SLURM_CPUS_PER_TASK"} bash -c '
        cores=${SLURM_CPUS_PER_TASK:-$SLURM_CPUS_ON_NODE}
        megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cores))}
        ((megabytes)) && set -- "$@" --memory=$((megabytes * 2 ** 20))
        exec ray start --block --num-cpus="$cores" "$@"' ray "$@" > >(tee "$logs/$node") 2>&1 &
    steps[$node]=$!
}

await_ray() {
    local node deadline=$((SECONDS + ${JOIN_SECONDS:-300}))
    for node; do
        until grep -qs "Ray runtime started" "$logs/$node"; do
            kill -0 "${steps[$node]}" 2>/dev/null || fail "Ray could not start on $node. Its output is above."
            ((SECONDS < deadline)) || fail "$node has not joined $head:$port. Check HEAD_IP and the firewall."
            sleep 1
        done
    done
}

start_ray "$SLURMD_NODENAME" --head --node-ip-address="$head" --port="$port" --include-dashboard=false
await_ray "$SLURMD_NODENAME"
for node in "${others[@]}"; do
    start_ray "$node" --address="$head:$port"
done
await_ray "${others[@]}"

finished_runs() {
    [[ -e $folder/journal.sqlite ]] || { echo 0 && return; }
    deki status "$folder" --json | python3 -c 'import json, sys; print(json.load(sys.stdin)["finished_runs"])'
}
# A folder that cannot be read is for deki run to explain or mend.
finished_before=$(finished_runs 2>/dev/null || echo 0)

# With every node there, the method plans for as many runs as fit.
deki run "$problem" --out "$folder" --resume --address "$head:$port" --asynchronous "$@" &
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
    finished=$(finished_runs)
    ((finished > finished_before)) ||
        fail "no run finished within the time limit, so the job is not requeued. Submit it with a longer --time."
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
