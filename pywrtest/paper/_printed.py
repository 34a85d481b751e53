"""The option `as_printed`, which undoes our departures from the paper; see docs/method.md."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pywrtest._checks import choice

CVM_CHOICES = ("weight",)
TCVM_CHOICES = ("weight", "bandwidth", "stop", "truncation", "scale", "small_sample", "overfit")


def printed_choices(
    as_printed: Any, offered: Sequence[str], target: Any, **options: Any
) -> frozenset[str]:
    """Return the names of the choices in which the test is to follow the paper.

    `offered` lists the choices that the test has. `options` are the user's options that share a
    name with a choice; one that is not None overrides that choice.
    """
    overridden = {name for name, value in options.items() if value is not None}
    if isinstance(as_printed, bool | np.bool_):
        chosen = set(offered) - overridden if as_printed else set()
        requested = bool(as_printed)
    else:
        several = isinstance(as_printed, list | tuple | set | frozenset)
        names = as_printed if several else [as_printed]
        chosen = {choice("as_printed", name, offered) for name in names}
        requested = bool(chosen)
    if chosen & overridden:
        name = min(chosen & overridden)
        raise ValueError(
            f'`{name}` and `as_printed="{name}"` both set the same thing; give only one.'
        )
    if requested and target == "variance":
        raise ValueError(
            "The paper's main text prints no test of the variance, so leave `as_printed` out."
        )
    return frozenset(chosen)


def describe_printed(chosen: frozenset[str], offered: Sequence[str]) -> str:
    """Return the end of a result's `variant`, which lists the choices that follow the paper."""
    if not chosen:
        return ""
    return "; as printed: " + ", ".join(name for name in offered if name in chosen)
