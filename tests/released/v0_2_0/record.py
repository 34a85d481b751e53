"""Writes the other files of this folder. They were made by commit c109a0b, and stay as they are.

To make them again, run these here, in this order, with that commit's packages installed:

    python record.py pickles      # with the lowest dependencies, so that every later one reads them
    python record.py numbers
    python record.py checkpoints  # under Python 3.11 and 3.13, because digests cover bytecode
    Rscript record.R
"""

import gzip
import pickle
import sys
from pathlib import Path
from unittest.mock import patch

sys.path.insert(0, "../..")

from pywrtest.inputs._door import as_model  # noqa: E402
from released.v0_1_0.record import write  # noqa: E402
from released.v0_2_0 import cases  # noqa: E402

import pywrtest as wr  # noqa: E402
from pywrtest import _linalg  # noqa: E402
from pywrtest.simulation import run_study  # noqa: E402


def pickles():
    stored = {name: make() for name, make in (cases.results() | cases.others()).items()}
    for name, make in cases.models().items():
        with patch.object(_linalg, "MANY_ROWS", 1 if "implicit" in name else _linalg.MANY_ROWS):
            stored[name] = as_model(make())
    tables = ("comparison", "study")
    write("printed.json", {name: repr(item) for name, item in stored.items() if name not in tables})
    for name in tables:
        stored[name].to_csv(f"{name}.csv", index=False)
    each = {name: pickle.dumps(item, 4) for name, item in (stored | cases.public()).items()}
    assert all(b"Implicit" in each[name] for name in each if "implicit" in name)
    Path("stored.pickle.gz").write_bytes(gzip.compress(pickle.dumps(each, 4), mtime=0))


def numbers():
    write("signatures.json", cases.signatures())
    write("numbers.json", {label: cases.numbers(call()) for label, call in cases.calls().items()})


def checkpoints():
    for name, study in cases.studies().items():
        stem = f"{name}-{cases.PYTHON}"
        finished = Path(f"{stem}-finished.jsonl")
        finished.unlink(missing_ok=True)
        table = run_study(**study, checkpoint=finished)
        assert not table.failed.any()
        table.to_csv(f"{name}-table.csv", index=False)
        content = finished.read_bytes()
        half = (len(content) + content.index(b"\n")) // 2
        Path(f"{stem}-half.jsonl").write_bytes(content[:half])


if __name__ == "__main__":
    assert wr.__version__ == "0.2.0"
    {"pickles": pickles, "numbers": numbers, "checkpoints": checkpoints}[sys.argv[1]]()
