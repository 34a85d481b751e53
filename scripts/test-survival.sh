#!/bin/sh
# Test lifelines and scikit-survival in .venv/survival, an environment of their own. lifelines needs
# pandas below 3, and both have a dependency that may lack a wheel, so .venv does without them.
set -eu
cd "$(dirname "$0")/.."
place=${SURVIVAL_ENV:-.venv/survival}
python=$place/bin/python

$python -m pip --version >/dev/null 2>&1 || "${BASE_PYTHON:-.venv/bin/python}" -m venv --clear "$place"
# The tests import pywrtest from this checkout, so only its dependencies are installed.
set -- formulaic joblib lifelines narwhals pytest scikit-survival threadpoolctl tqdm
install() { $python -m pip install --quiet --disable-pip-version-check --no-compile "$@"; }
if ! install --no-index "$@" >/dev/null 2>&1; then
    if ! install --dry-run --no-deps lifelines scikit-survival >/dev/null 2>&1; then
        echo "SKIPPED: the package index does not offer lifelines and scikit-survival for this Python."
        exit 0
    fi
    echo "Installing lifelines and scikit-survival in $place"
    install "$@"
fi
OMP_NUM_THREADS=1 exec $python -m pytest --noconftest tests/survival/libraries.py
