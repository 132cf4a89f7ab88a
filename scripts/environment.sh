#!/bin/sh
# Make .venv with deki-dist and DOLFINx. Arguments go to the installer. Set PYTHON to choose the interpreter.
set -eu
cd "$(dirname "$0")/.."

# The DOLFINx wheel needs Python 3.12 or newer, which is often installed without being the default.
suitable() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    for python in ${PYTHON:+"$PYTHON"} python3.12 python3.13 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[23]*/bin/python \
        python3 python3.14 "$(uv python find '>=3.12' 2>/dev/null || true)"; do
        if suitable "$python"; then
            echo "$python"
            return
        fi
    done
    return 1
}

# With none installed, uv can download one.
download_python() {
    python3 -m venv .venv/bootstrap && .venv/bootstrap/bin/pip install --quiet uv &&
        .venv/bootstrap/bin/uv python install 3.12 && .venv/bootstrap/bin/uv python find 3.12
}

if ! suitable .venv/bin/python; then
    if ! python=$(find_python || download_python); then
        echo "DOLFINx needs Python 3.12 or newer, with its venv module. Install one, or name one in PYTHON." >&2
        exit 1
    fi
    "$python" -m venv --clear .venv
fi

# constraints.txt fixes the versions. Exporting it also covers the packages that build ours.
export PIP_CONSTRAINT=constraints.txt UV_CONSTRAINT=constraints.txt UV_BUILD_CONSTRAINT=constraints.txt

# uv is much the faster, but does not read pip's settings for mirrors.
.venv/bin/python -m pip install --quiet --disable-pip-version-check uv
.venv/bin/uv pip install --quiet --python .venv/bin/python --compile-bytecode --editable '.[darcy]' "$@" || {
    .venv/bin/python -m pip install --quiet --upgrade pip
    .venv/bin/python -m pip install --quiet --editable '.[darcy]' "$@"
}
