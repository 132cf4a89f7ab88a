#!/bin/sh
# Install the programs that the tests use, or say how to.
set -eu
PATH=$PATH:/usr/sbin:/sbin

missing=
for pair in cc:gcc chromium:chromium git:git ip:iproute2 ngspice:ngspice unshare:util-linux; do
    command -v "${pair%:*}" >/dev/null || missing="$missing ${pair#*:}"
done
[ -n "$missing" ] || exit 0

if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    apt-get update -qq
    # shellcheck disable=SC2086
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends $missing
else
    echo "The tests need more programs. On Debian or Ubuntu, run: sudo apt-get install$missing" >&2
    exit 1
fi
