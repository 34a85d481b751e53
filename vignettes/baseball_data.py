"""Read the baseball salaries, as the Journal of Statistics Education publishes them."""

import codecs
import re
from pathlib import Path

import pandas as pd

PLAYERS = 337
COLUMNS = (
    "salary batting_average on_base_percentage runs hits doubles triples home_runs rbi walks "
    "strike_outs stolen_bases errors free_agency_eligible free_agent_1991_92 "
    "arbitration_eligible arbitration_1991_92"
)
# The salary, two averages, ten counts, four indicators and the player's name.
_PLAYER = re.compile(r"(\d+(?:\s+[01]?\.\d+){2}(?:\s+\d+){10}(?:\s+[01]){4})\s+[^\d\s].*")
_REMEDY = "Save https://jse.amstat.org/datasets/baseball.dat.txt as it is, and give its path."


def read_baseball(path: str | Path) -> pd.DataFrame:
    """The 17 numbers of each player in baseball.dat.txt."""
    raw = Path(path).expanduser().read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Only the names can be other than ASCII, and they are not used.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    rows = []
    for number, line in enumerate(text.splitlines(), 1):
        if player := _PLAYER.fullmatch(line.strip()):
            rows.append(player[1].split())
        elif line.strip():
            raise ValueError(
                f"Line {number} of {path} is not 17 numbers and a name, separated by spaces: "
                f"{line[:100]!r}. {_REMEDY}"
            )
    if len(rows) != PLAYERS:
        raise ValueError(f"{path} has {len(rows)} players, not {PLAYERS}. {_REMEDY}")
    return pd.DataFrame(rows, columns=COLUMNS.split()).astype(float)
