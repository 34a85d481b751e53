#!/bin/sh
# Build the R package and run R CMD check on it. A warning fails, as does a missing Python core.
# With --as-cran a note fails too, but for those that only CRAN's servers could clear.
set -eu
package=$(cd "$(dirname "$0")/../rwrapper" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

export WRTEST_REQUIRE_PYTHON=true OMP_NUM_THREADS=1 _R_CHECK_TESTS_NLINES_=0
# Otherwise the check fetches CRAN's index to look for circular dependencies.
mkdir -p repository/src/contrib
: >repository/src/contrib/PACKAGES
echo "options(repos = c(CRAN = 'file://$work/repository'))" >profile.R
export R_PROFILE_USER="$work/profile.R"

R CMD build "$package"
if [ "${1:-}" = --as-cran ]; then
    export _R_CHECK_CRAN_INCOMING_REMOTE_=false _R_CHECK_SYSTEM_CLOCK_=false R_RD4PDF=times,hyper
    R CMD check --as-cran wrtest_*.tar.gz
    # fixest and SpeTestNP, which the package enhances, are on CRAN alone.
    if grep 'NOTE$' wrtest.Rcheck/00check.log | grep -Ev '^Status|package dependencies'; then
        exit 1
    fi
else
    R CMD check --no-manual wrtest_*.tar.gz
fi
grep '^\[ FAIL' wrtest.Rcheck/tests/testthat.Rout | tail -n 1
if grep -Eq '^Status:.*(ERROR|WARNING)' wrtest.Rcheck/00check.log; then
    echo "R CMD check gave a warning, which counts as a failure." >&2
    exit 1
fi
