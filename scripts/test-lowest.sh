#!/bin/sh
# Run the Python tests with the lowest version of each dependency that pyproject.toml allows.
set -eu
cd "$(dirname "$0")/.."
base=${PYTHON:-python3}
home=build/lowest

if ! "$base" -c 'import sys; sys.exit(not (3, 10) <= sys.version_info < (3, 12))'; then
    echo "The lowest versions need Python 3.10 or 3.11: make test-lowest PYTHON=python3.10" >&2
    exit 1
fi
"$base" -m venv --clear $home
# Every "name>=version" from the dependencies on, but for the tools that build the site and lint.
sed -n '/^dependencies/,/^docs = /p' pyproject.toml | sed '$d' |
    grep -o '"[A-Za-z0-9_-]*>=[0-9.]*' | sed 's/"//; s/>=/==/' | sort -u >$home/pins.txt
cat $home/pins.txt
# The newest polars is beyond the lowest narwhals.
$home/bin/python -m pip install --quiet --disable-pip-version-check --prefer-binary \
    --constraint $home/pins.txt --editable '.[plot,lasso,r,dask,dev]' 'polars<2'

export RETICULATE_PYTHON="$PWD/$home/bin/python" OMP_NUM_THREADS=1 MPLBACKEND=Agg
# The tests of installation make environments of their own, with the newest versions.
$home/bin/python -m pytest -n 2 --dist loadfile --ignore tests/rbridge/test_r_install.py tests "$@"
