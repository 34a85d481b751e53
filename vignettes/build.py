"""Run the code in the README and the vignettes, and put its output and pictures in the pages.

A page is its own source. Its `python` blocks run in order in one namespace, and its `r` blocks in
one R session. What a block prints goes in a `text` block under it, and what it draws goes in the
image that is linked under that.
"""

import argparse
import contextlib
import difflib
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
R_PAGE, R_SOURCE = HERE / "getting-started-r.md", ROOT / "rwrapper/vignettes/getting-started.Rmd"
BASEBALL_PAGE = HERE / "baseball.md"
# The page's own tree made these, in scikit-learn 1.9. Another version would change its output.
PREDICTIONS_PAGE, PREDICTIONS = HERE / "predictions.md", HERE / "churn_predictions.txt"

BLOCK = re.compile(
    r"^(?P<source>```(?P<language>python|r)\n(?P<code>.*?)^```\n)"
    r"(?:\n```text\n.*?^```\n)?"
    r"(?P<link>\n!\[[^\]]*\]\((?P<picture>[^)]+)\)\n)?",
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")

R_RUNNER = """
options(width = 100)
for (name in commandArgs(TRUE)) {
  png(paste0(name, ".png"), width = 1000, height = 420, res = 100)
  capture.output(invisible(source(paste0(name, ".R"), print.eval = TRUE, encoding = "UTF-8")),
                 file = paste0(name, ".txt"))
  dev.off()
}
"""


def run_python(blocks: dict[str, str]) -> None:
    """Leave what each block prints in NAME.txt, and what it draws in NAME.png."""
    namespace = {"__name__": "__main__"}
    plt.switch_backend("Agg")
    for name, code in blocks.items():
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, name, "exec"), namespace)
        Path(f"{name}.txt").write_text(printed.getvalue(), encoding="utf-8")
        if plt.get_fignums():
            plt.savefig(f"{name}.png", dpi=100, metadata={"Software": None})
            plt.close("all")


def run_r(blocks: dict[str, str]) -> None:
    """The same in R, by default with the wrtest that `make setup` installs."""
    for name, code in blocks.items():
        Path(f"{name}.R").write_text(code, encoding="utf-8")
    Path("runner.R").write_text(R_RUNNER)
    defaults = {"R_LIBS": str(ROOT / ".venv/R-library"), "RETICULATE_PYTHON": sys.executable}
    subprocess.run(["Rscript", "runner.R", *blocks], env=defaults | dict(os.environ), check=True)


def render(text: str, inputs: dict[str, Path] | None = None) -> tuple[str, dict[str, bytes]]:
    """Run a page in a scratch folder that holds `inputs`. Return its new text and its pictures."""
    pictures, home = {}, Path.cwd()

    def name(block: re.Match[str]) -> str:
        return f"block-at-line-{len(text[: block.start()].splitlines()) + 1}"

    def with_output(block: re.Match[str]) -> str:
        if block["picture"]:
            pictures[block["picture"]] = Path(f"{name(block)}.png").read_bytes()
        printed = Path(f"{name(block)}.txt").read_text(encoding="utf-8").rstrip()
        printed = re.sub(r" +$", "", printed, flags=re.MULTILINE)
        output = f"\n```text\n{printed}\n```\n" if printed else ""
        return block["source"] + output + (block["link"] or "")

    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as leaving:
        for target, source in (inputs or {}).items():
            shutil.copy(source, Path(scratch, target))
        os.chdir(scratch)
        leaving.callback(os.chdir, home)
        for language, run in (("python", run_python), ("r", run_r)):
            own = [block for block in BLOCK.finditer(text) if block["language"] == language]
            if own:
                run({name(block): block["code"] for block in own})
        return BLOCK.sub(with_output, text), pictures


def from_r_markdown(source: str) -> str:
    """The R package's vignette as a page. knitr's own Markdown varies with its version."""

    def chunk(found: re.Match[str]) -> str:
        alt = re.search(r'fig\.alt = "(.*?)"', found["options"])
        link = f"\n![{alt[1]}](../docs/images/r_{found['label']}.png)\n" if alt else ""
        return f"```r\n{found['code']}```\n{link}"

    title = re.search(r'^title: "(.*)"', source, re.MULTILINE)[1]
    body = source.split("\n---\n", 1)[1]
    body = re.sub(r"(?ms)^```\{r setup.*?^```\n|^`r [^\n]*`\n", "", body).lstrip()
    body = re.sub(
        r"(?ms)^```\{r (?P<label>[\w-]+)(?P<options>.*?)\}\n(?P<code>.*?)^```\n", chunk, body
    )
    return f"<!-- Generated from {R_SOURCE.relative_to(ROOT).as_posix()} -->\n\n# {title}\n\n{body}"


def agree(old: str, new: str) -> bool:
    """Whether two texts are equal but for spacing, and one unit in a fraction's last digit."""

    def close(a: Decimal, b: Decimal) -> bool:
        last = min(a.as_tuple().exponent, b.as_tuple().exponent)
        return a == b or (last != 0 and abs(a - b) <= Decimal(10) ** last)

    before, after = NUMBER.split(old), NUMBER.split(new)
    return (
        len(before) == len(after)
        and [words.split() for words in before[::2]] == [words.split() for words in after[::2]]
        and all(map(close, map(Decimal, before[1::2]), map(Decimal, after[1::2])))
    )


def build(page: Path, check: bool, inputs: dict[str, Path] | None = None) -> list[str]:
    """Bring a page up to date, or with `check` list what is stale in it."""
    old = page.read_text(encoding="utf-8") if page.exists() else ""
    source = from_r_markdown(R_SOURCE.read_text(encoding="utf-8")) if page == R_PAGE else old
    new, pictures = render(source, inputs)
    if check:
        stale = [f"{link} is missing" for link in pictures if not (page.parent / link).exists()]
        if not agree(old, new):
            lines = old.splitlines(), new.splitlines()
            stale += difflib.unified_diff(*lines, page.name, "as it runs now", lineterm="")
        return stale
    page.write_text(new, encoding="utf-8")
    for link, picture in pictures.items():
        (page.parent / link).write_bytes(picture)
    return []


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--check", action="store_true", help="write nothing; fail on stale output")
    parser.add_argument("--baseball", type=Path, metavar="PATH", help="your baseball.dat.txt")
    options = parser.parse_args()
    for path in filter(None, [*options.pages, options.baseball]):
        if not path.is_file():
            parser.error(f"there is no file {path}")
    baseball = options.baseball or ROOT.parent / "shared/data/baseball.dat.txt"
    everything = sorted({ROOT / "README.md", R_PAGE, *HERE.glob("*.md")})

    failed = False
    for page in [path.resolve() for path in options.pages] or everything:
        inputs = {"baseball.dat.txt": baseball} if page == BASEBALL_PAGE else {}
        print(os.path.relpath(page), end=": ", flush=True)
        if inputs and not baseball.is_file():
            print(f"skipped, as there is no {os.path.relpath(baseball)}; give --baseball PATH")
            continue
        if page == PREDICTIONS_PAGE:
            inputs = {PREDICTIONS.name: PREDICTIONS}
        stale = build(page, options.check, inputs)
        print("stale; run `make vignettes`" if stale else "ok", *stale, sep="\n")
        failed = failed or bool(stale)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
