# PYTHON is the interpreter that .venv is built on: make test PYTHON=python3.11
export PYTHON ?= python3
PY := $(CURDIR)/.venv/bin/python

# The R package is installed inside .venv, and uses its Python.
export R_LIBS := $(CURDIR)/.venv/R-library$(if $(R_LIBS),:$(R_LIBS))
export RETICULATE_PYTHON := $(PY)

.PHONY: demo test test-lowest lint pytest survival-libraries r-check r-check-cran validate scorecard reproduce bench vignettes check-vignettes docs version setup setup-python

demo: setup-python
	"$(PY)" examples/demo.py

# Most checks use one core, so two run at a time. Each prints its output when it ends, if this make
# is new enough to hold it back.
CHECKS := lint pytest r-check check-vignettes survival-libraries validate
HOLD_OUTPUT := $(if $(filter output-sync,$(.FEATURES)),--output-sync=target)

test: setup
	@OMP_NUM_THREADS=1 $(MAKE) --no-print-directory --jobs=2 $(HOLD_OUTPUT) \
		--assume-old=setup --assume-old=setup-python $(CHECKS)

# The oldest dependencies have no wheels for Python 3.12: make test-lowest PYTHON=python3.10
test-lowest: setup
	sh scripts/test-lowest.sh

lint: setup
	"$(PY)" -m ruff check
	"$(PY)" -m ruff format --check
	@sh scripts/setup-types.sh
	"$(PY)" -m mypy
	.venv/bin/lint-imports --no-cache
	Rscript scripts/lint.R

pytest: setup
	OMP_NUM_THREADS=1 MPLBACKEND=Agg "$(PY)" -m pytest -n 2 --dist loadfile --doctest-modules pywrtest tests

# lifelines needs an older pandas than .venv has, so it is tested in an environment of its own.
survival-libraries: setup-python
	sh scripts/test-survival.sh

r-check: setup
	sh scripts/check-r.sh

r-check-cran: setup
	@(command -v qpdf && command -v tidy && command -v pdflatex) >/dev/null || \
		sh scripts/apt-install.sh qpdf tidy texlive-latex-base \
		texlive-latex-recommended texlive-fonts-recommended
	sh scripts/check-r.sh --as-cran

validate: setup
	"$(PY)" validation/against_r.py

scorecard: setup
	"$(PY)" validation/scorecard.py

reproduce: setup-python
	"$(PY)" validation/reproduce.py

bench: setup
	"$(PY)" benchmarks/run.py
	Rscript benchmarks/r_overhead.R
	Rscript benchmarks/mixed.R

vignettes: setup
	"$(PY)" vignettes/build.py

check-vignettes: setup
	"$(PY)" vignettes/build.py --check

docs:
	@sh scripts/setup-python.sh '.[docs]'
	"$(PY)" scripts/gather_pages.py
	"$(PY)" -m mkdocs build

# The version is set in pywrtest/_version.py. R and the citation need it written out.
version:
	@new=$$(sed -n 's/^__version__ = "\(.*\)"/\1/p' pywrtest/_version.py); \
	for file in rwrapper/DESCRIPTION CITATION.cff; do \
		sed "s/^\([Vv]ersion:\) .*/\1 $$new/" $$file >$$file.new && mv $$file.new $$file; \
	done

# Both look at what is installed every time, which takes seconds; a stamp file could be stale.
setup-python:
	@sh scripts/setup-python.sh '.[demo]'

setup:
	@sh scripts/setup-all.sh
