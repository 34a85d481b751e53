"""Copy the pages to build/pages in the repository's layout, so that their links hold in both."""

import re
import shutil
from pathlib import Path

import pywrtest
from pywrtest import rbridge, simulation

ROOT = Path(__file__).resolve().parents[1]
PAGES = ROOT / "build" / "pages"

shutil.rmtree(PAGES, ignore_errors=True)
for folder in ("docs", "vignettes", "validation/results"):
    shutil.copytree(ROOT / folder, PAGES / folder, ignore=shutil.ignore_patterns("__pycache__"))
for name in ("README.md", "LICENSE", "CITATION.cff"):
    shutil.copy(ROOT / name, PAGES)
# In a table GitHub wants a bar escaped even within code, and MkDocs would show the backslash.
for page in PAGES.rglob("*.md"):
    text = re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), page.read_text("utf-8"))
    page.write_text(text, "utf-8")
entries = [
    f"::: {module.__name__}.{name}"
    for module in (pywrtest, simulation, rbridge)
    for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
]
(PAGES / "docstrings.md").write_text("\n\n".join(["# Python docstrings", *entries]) + "\n")
