"""`as_printed`: which of our departures from the paper are undone; see docs/method.md."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pywrtest._checks import choice

OF_CVM = ("weight",)
OF_TCVM = ("weight", "bandwidth", "stop", "truncation", "scale", "small_sample", "overfit")


def printed_choices(
    as_printed: Any, offered: Sequence[str], target: Any, **own: Any
) -> frozenset[str]:
    """The names that `as_printed` selects. `own` holds the options that would overrule one."""
    overruled = {name for name, value in own.items() if value is not None}
    if isinstance(as_printed, bool | np.bool_):
        chosen = set(offered) - overruled if as_printed else set()
        asked = bool(as_printed)
    else:
        several = isinstance(as_printed, list | tuple | set | frozenset)
        chosen = {
            choice("as_printed", n, offered) for n in (as_printed if several else [as_printed])
        }
        asked = bool(chosen)
    for name in sorted(chosen & overruled):
        raise ValueError(f'`{name}` and `as_printed="{name}"` each choose it; give only one.')
    if asked and target == "variance":
        raise ValueError(
            "The paper's main text prints no test of the variance, so leave `as_printed` out."
        )
    return frozenset(chosen)


def describe_printed(chosen: frozenset[str], offered: Sequence[str]) -> str:
    listed = ", ".join(name for name in offered if name in chosen)
    return f"; as printed: {listed}" * bool(chosen)
