#!/bin/sh
# Install what the checks need: R and its packages, .venv with rpy2, and wrtest inside .venv.
set -eu
cd "$(dirname "$0")/.."

# The R packages that DESCRIPTION lists and R lacks.
missing_r_packages() {
    for name in $(sed -n '/^Imports:/,$ s/^  *\([A-Za-z0-9.]*\).*/\1/p' DESCRIPTION); do
        case " $1 " in *" $name "*) ;; *) echo "$name" ;; esac
    done
}
installed_r_packages() { Rscript -e 'cat(.packages(all.available = TRUE))' 2>/dev/null || true; }

wanted=
command -v Rscript >/dev/null || wanted="r-base-core"
for program in git pandoc; do
    command -v $program >/dev/null || wanted="$wanted $program"
done
for name in $(missing_r_packages "$(installed_r_packages)"); do
    wanted="$wanted r-cran-$(echo "$name" | tr '[:upper:]' '[:lower:]')"
done
# pip compiles rpy2, and reticulate loads libpython.
if command -v dpkg-query >/dev/null && ! .venv/bin/python -m pip show -q rpy2 2>/dev/null; then
    for package in r-base-dev libtirpc-dev python3-dev; do
        dpkg-query -W -f '${Status}' $package 2>/dev/null | grep -q 'ok installed' ||
            wanted="$wanted $package"
    done
fi
if [ -n "$wanted" ]; then
    sh scripts/apt-install.sh $wanted
    missing=$(missing_r_packages "$(installed_r_packages)")
    if [ -n "$missing" ]; then
        echo "This R does not see Debian's packages. Install these in it:" $missing >&2
        exit 1
    fi
fi

r_says() { [ "$(Rscript -e "cat($1)")" = TRUE ]; }
starts_under_old_reticulate() { "$1" -c 'import sys; sys.exit(sys.version_info >= (3, 12))' 2>/dev/null; }

if r_says 'packageVersion("reticulate") <= "1.28"' && ! starts_under_old_reticulate .venv/bin/python; then
    starts_under_old_reticulate "${PYTHON:-python3}" || export PYTHON=/usr/bin/python3
    if ! starts_under_old_reticulate "${PYTHON:-python3}"; then
        echo "reticulate 1.28 cannot start Python 3.12 or later. Update it, or: make PYTHON=python3.11" >&2
        exit 1
    fi
    if [ -d .venv ]; then
        echo "reticulate 1.28 cannot start the Python of .venv; building it again on ${PYTHON:-python3}"
        rm -rf .venv
    fi
fi

rpy2=rpy2
if r_says 'getRversion() < "4.5"'; then rpy2='rpy2<3.6'; fi
sh scripts/setup-python.sh '.[plot,r,dask,dev]' "$rpy2"

mkdir -p .venv/R-library
if ! log=$(R CMD INSTALL --library=.venv/R-library rwrapper 2>&1); then
    echo "$log" >&2
    exit 1
fi
