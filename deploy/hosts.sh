#!/bin/sh
# Run a Ray cluster on hosts that you can reach by ssh, each with the same deki-dist installed.
#
#   hosts.sh up HEAD [WORKER...]     start the head and join the workers
#   hosts.sh add HEAD WORKER...      join more workers
#   hosts.sh down HOST...            end what this script started on those hosts
#
# Name each host by the IP address at which the others reach it. Settings, from the environment:
#   RAY=ray            the ray command on the hosts, as /opt/deki/bin/ray
#   PORT=6379          the head's port
#   HEAD_OPTIONS=      more options for `ray start`, as --num-cpus=0 to keep runs off the head
#   WORKER_OPTIONS=    the same for workers
#   REMOTE=ssh         how to run a command on a host
set -eu
: "${RAY:=ray}" "${PORT:=6379}" "${HEAD_OPTIONS:=}" "${WORKER_OPTIONS:=}" "${REMOTE:=ssh}"
state="\$HOME/.ray/deki-$PORT"

# Runs the script on standard input on a host. That keeps the token out of command lines.
on() {
    # shellcheck disable=SC2086
    $REMOTE "$1" sh -eu
}

start() {
    on "$1" <<SCRIPT
mkdir -p "\$HOME/.ray"
if [ -f "$state.pid" ] && kill -0 "\$(cat "$state.pid")" 2>/dev/null; then
    echo "$1 is already up" >&2
    exit 0
fi
export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 PYTHONUNBUFFERED=1
: >"$state.log"
setsid $RAY start --block --node-ip-address=$1 $2 >>"$state.log" 2>&1 </dev/null &
echo \$! >"$state.pid"
until grep -q "Ray runtime started" "$state.log"; do
    kill -0 \$! 2>/dev/null || { cat "$state.log" >&2; exit 1; }
    sleep 0.5
done
SCRIPT
}

add() {
    head=$1
    shift
    token=$(echo "$RAY get-auth-token" | on "$head")
    for worker; do
        on "$worker" <<SCRIPT
umask 077
mkdir -p "\$HOME/.ray"
if [ -s "\$HOME/.ray/auth_token" ] && [ "\$(cat "\$HOME/.ray/auth_token")" != "$token" ]; then
    echo "$worker has another Ray token in ~/.ray/auth_token. Move it away, or give the head the same." >&2
    exit 1
fi
[ -s "\$HOME/.ray/auth_token" ] || printf %s "$token" >"\$HOME/.ray/auth_token"
SCRIPT
        start "$worker" "--address=$head:$PORT $WORKER_OPTIONS"
    done
}

[ $# -ge 2 ] || set -- help
action=$1
shift
case $action in
up)
    echo "$RAY get-auth-token --generate >/dev/null" | on "$1"
    start "$1" "--head --port=$PORT --include-dashboard=false $HEAD_OPTIONS"
    add "$@"
    echo "The cluster is up. On $1, run: deki run problem.toml --address $1:$PORT --asynchronous"
    ;;
add)
    add "$@"
    ;;
down)
    for host; do
        on "$host" <<SCRIPT
[ -f "$state.pid" ] || exit 0
pid=\$(cat "$state.pid")
# After a reboot the number may be another program's.
if grep -qa -e --block "/proc/\$pid/cmdline" 2>/dev/null; then
    kill "\$pid"
    while grep -qa -e --block "/proc/\$pid/cmdline" 2>/dev/null; do sleep 0.5; done
fi
rm "$state.pid"
SCRIPT
    done
    ;;
*)
    sed -n '2,13s/^# \{0,1\}//p' "$0" >&2
    exit 2
    ;;
esac
