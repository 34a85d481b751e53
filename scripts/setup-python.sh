#!/bin/sh
# Make sure that .venv works and holds this checkout: setup-python.sh '.[extras]' [requirement ...]
set -eu
cd "$(dirname "$0")/.."
base=${PYTHON:-python3}
python=.venv/bin/python

if ! $python -m pip --version >/dev/null 2>&1; then
    [ "$base" != python3 ] || command -v python3 >/dev/null ||
        sh scripts/apt-install.sh python3 python3-venv
    if ! "$base" -c 'import sys; sys.exit(sys.version_info < (3, 10))'; then
        echo "pywrtest needs Python 3.10 or later. Name one: make PYTHON=python3.11" >&2
        exit 1
    fi
    if ! "$base" -c 'import venv, ensurepip' 2>/dev/null; then
        sh scripts/apt-install.sh "$("$base" -c 'import sys; print("python3.%d-venv" % sys.version_info[1])')"
    fi
    echo "Creating .venv"
    "$base" -m venv --clear .venv
fi

install() { $python -m pip install --quiet --disable-pip-version-check 'setuptools>=77' "$@"; }

# Without an index this succeeds only if nothing is missing, so a second run needs no network.
if ! install --no-index --no-build-isolation --editable "$@" >/dev/null 2>&1; then
    echo "Installing $* in .venv"
    install --editable "$@"
fi
