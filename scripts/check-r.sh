#!/bin/sh
# Build the R package and run R CMD check on it. A warning fails, as does a missing Python core.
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
R CMD check --no-manual wrtest_*.tar.gz
grep '^\[ FAIL' wrtest.Rcheck/tests/testthat.Rout | tail -n 1
if grep -Eq '^Status:.*(ERROR|WARNING)' wrtest.Rcheck/00check.log; then
    echo "R CMD check gave a warning, which counts as a failure." >&2
    exit 1
fi
