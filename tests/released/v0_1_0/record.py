"""Writes the other files of this folder. They were made by commit c48ecdf, and stay as they are.

To make them again, run this script and record.R here, with that commit's packages installed. The
checkpoints are made once for each version of Python, because their digests cover bytecode.
"""

import json
import pickle
import sys
from pathlib import Path

sys.path.insert(0, "../..")

from released.v0_1_0 import cases  # noqa: E402

import pywrtest as wr  # noqa: E402
from pywrtest.simulation import run_study  # noqa: E402


def write(name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    Path(name).write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    assert wr.__version__ == "0.1.0"
    write("signatures.json", cases.signatures())
    write("numbers.json", {label: cases.numbers(call()) for label, call in cases.calls().items()})
    stored = cases.stored()
    Path("stored.pickle").write_bytes(pickle.dumps(stored, protocol=4))
    write("printed.json", {key: repr(value) for key, value in stored.items() if key != "tests"})
    for name, study in cases.studies().items():
        stem = f"{name}-{cases.PYTHON}" if name == "own" else name
        finished = Path(f"{stem}-finished.jsonl")
        finished.unlink(missing_ok=True)
        run_study(**study, checkpoint=finished).to_csv(f"{name}-table.csv", index=False)
        content = finished.read_bytes()
        half = (len(content) + content.index(b"\n")) // 2
        Path(f"{stem}-half.jsonl").write_bytes(content[:half])
