#!/bin/sh
# Put the NumPy whose types mypy reads in .venv/types. It is never imported, so it need not suit the
# Python of .venv, and the tests keep the NumPy that is installed there.
set -eu
cd "$(dirname "$0")/.."
version=2.5.5
python=.venv/bin/python
types=.venv/types

[ ! -d $types/numpy-$version.dist-info ] || exit 0
rm -rf $types
if ! $python -m pip install --quiet --disable-pip-version-check --no-deps --no-compile \
    --only-binary=:all: --python-version 3.13 --ignore-requires-python --target $types \
    numpy==$version; then
    echo "NumPy $version cannot be fetched, so mypy reads the installed one, and may differ." >&2
    mkdir -p $types
    ln -s "$($python -c 'import numpy; print(numpy.__path__[0])')" $types/numpy
fi
