"""Data sets that R packages ship, exported once into checkpoints/."""

import os
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).resolve().parent / "checkpoints"


@cache
def dataset(package: str, name: str) -> pd.DataFrame:
    path = FOLDER / f"{package}-{name}.csv"
    if not path.exists():
        FOLDER.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        load = f"data({name}, package = '{package}')"
        code = f"{load}; write.csv(as.data.frame({name}), commandArgs(TRUE), row.names = FALSE)"
        subprocess.run(["Rscript", "-e", code, str(draft)], check=True)
        draft.replace(path)
    return pd.read_csv(path)


def standardised(frame: pd.DataFrame, columns: str) -> np.ndarray:
    """The `columns`, parted by spaces, each of which may be an expression."""
    X = np.column_stack([frame.eval(column) for column in columns.split()]).astype(float)
    return (X - X.mean(axis=0)) / X.std(axis=0)
