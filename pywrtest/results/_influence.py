"""The rows without which a verdict changes, as a table and in words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Influence:
    """A few outlying rows, and the result of the test without them.

    Attributes
    ----------
    rows
        Their labels in the user's data, or their positions if `are_positions`.
    hides
        Whether the model passes with them and is rejected without. Otherwise it is the reverse.
    finding
        The first finding without them, if there is one.
    """

    rows: tuple[Any, ...]
    are_positions: bool
    pvalue: float
    hides: bool
    finding: str = ""

    @property
    def subject(self) -> str:
        """The number of rows, in words."""
        return "one outlying row" if len(self.rows) == 1 else f"{len(self.rows)} outlying rows"

    @property
    def sentence(self) -> str:
        """What happens without the rows, and what the user should do."""
        *others, last = map(_format_label, self.rows)
        names = f"rows {', '.join(others)} and {last}" if others else f"row {last}"
        if self.are_positions:
            names += " (counting from 0)"
        verdict = "is rejected" if self.hides else "passes"
        outcome = f"Without {names} the model {verdict} (p-value {self.pvalue:.3g})"
        if self.finding:
            outcome += f", and the test finds {self.finding}"
        advice = f"Check {'those rows' if others else 'that row'} for mistakes."
        if self.hides:
            return f"{outcome}. {advice}"
        return f"The rejection rests on {self.subject}. {outcome}. {advice}"


def _format_label(label: Any) -> str:
    """Quote a name, which may hold a comma or an "and". R's row numbers come as text too."""
    return f'"{label}"' if isinstance(label, str) and not label.isdigit() else str(label)


def influence_table(influence: Influence | None) -> pd.DataFrame:
    """Return the table of `influential_rows`, which is empty if there are none."""
    if influence is None:
        return pd.DataFrame({"row": pd.Series(dtype=object), "pvalue": pd.Series(dtype=float)})
    return pd.DataFrame({"row": list(influence.rows), "pvalue": influence.pvalue})


def with_influence(
    diagnosis: list[tuple[str, str]], influence: Influence | None
) -> list[tuple[str, str]]:
    """Add the rows to the printed lines of a diagnosis.

    If they hide a departure, the usual line for a pass is replaced. Its bound on what could have
    been missed is a share of a variance that is mostly theirs.
    """
    if influence is None:
        return diagnosis
    if influence.hides:
        verdict = f"inconclusive: {influence.subject} may be hiding a departure"
        diagnosis = [("Diagnosis", verdict), *diagnosis[1:]]
    return [*diagnosis, ("Influence", influence.sentence)]
