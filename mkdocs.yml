# `make docs` gathers the pages in build/pages, and builds them into build/site.
site_name: pywrtest
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
extra_css: [docs/site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - README.md
  - Examples:
      - vignettes/getting-started-python.md
      - Getting started in R: vignettes/getting-started-r.md
      - vignettes/panels-and-series.md
      - vignettes/generalized-models.md
      - vignettes/mixed-models.md
      - vignettes/survival-models.md
      - vignettes/sparse-models.md
      - vignettes/predictions.md
      - vignettes/variance.md
      - vignettes/baseball.md
      - vignettes/power-study.md
  - Manual:
      - docs/choosing.md
      - docs/fits.md
      - docs/formulas.md
      - docs/refits.md
      - docs/dependent-data.md
      - docs/generalized-models.md
      - docs/mixed-models.md
      - docs/survival-models.md
      - docs/zero-inflated-models.md
      - docs/categories.md
      - docs/instruments.md
      - docs/quantile-and-robust-models.md
      - docs/additive-models.md
      - docs/variance.md
      - docs/weights.md
      - docs/sparse-models.md
      - docs/predictions.md
      - docs/r.md
      - docs/simulation.md
      - docs/troubleshooting.md
  - Reference:
      - docs/api.md
      - docstrings.md
      - docs/method.md
      - docs/validation.md
      - docs/paper-tables.md
      - docs/performance.md
      - docs/contributing.md
