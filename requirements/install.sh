#!/bin/sh
# Brings .venv up to date with a lock file: sh requirements/install.sh runtime|dev
set -eu
cd "$(dirname "$0")/.."
wanted=$1

fail() { printf '%s\n' "$@" >&2; exit 1; }
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }
is_current() { [ "$(cat ".venv/$1.stamp" 2>/dev/null)" = "$stamp" ]; }
identity() { "$1" -c 'import sys; print(sys.base_prefix, sys.version)' 2>/dev/null; }
is_chosen() { [ -z "${PYTHON:-}" ] || [ "$(identity "$PYTHON")" = "$(identity "$1")" ]; }
has_pip() { .venv/bin/python -c 'import pip' 2>/dev/null; }

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        set -- "$PYTHON"
    else
        set -- python3 python3.14 python3.13 python3.12 python3.11 python
    fi
    for python in "$@"; do
        if is_recent "$python"; then return; fi
    done
    fail "Urnwise needs Python 3.11 or newer, and tried: $*" \
        "Install it, or name it: make PYTHON=/path/to/python"
}

# Debian and Ubuntu leave ensurepip out of python3, but the system's pip can serve instead.
add_pip() {
    .venv/bin/python -m ensurepip >/dev/null 2>&1 && return
    find_python
    "$python" -m pip --python .venv/bin/python install --quiet pip ||
        fail "Could not put pip in .venv: $python has no ensurepip and no working pip." \
            "On Debian or Ubuntu, run: sudo apt-get install python3-venv"
}

# The folder counts too, since a moved .venv points at its old place.
stamp=$({ pwd -P; cat pyproject.toml requirements/*.txt; } | cksum)

if is_recent .venv/bin/python && is_chosen .venv/bin/python; then
    if is_current dev || is_current "$wanted"; then exit 0; fi
    # A copied or moved .venv has scripts that name another interpreter.
    if [ -f .venv/home.stamp ] && [ "$(cat .venv/home.stamp)" != "$(pwd -P)" ]; then fresh=yes; else fresh=no; fi
else
    fresh=yes
fi
if [ $fresh = yes ]; then
    find_python
    rm -rf .venv
    "$python" -m venv --without-pip .venv
fi
pwd -P >.venv/home.stamp
rm -f .venv/runtime.stamp .venv/dev.stamp

echo "Installing the $wanted dependencies into .venv" >&2
has_pip || add_pip
.venv/bin/python -m pip install --quiet --disable-pip-version-check --no-deps --no-compile \
    --requirement "requirements/$wanted.txt" --editable .
echo "$stamp" >".venv/$wanted.stamp"
