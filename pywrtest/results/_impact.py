"""How far the findings move each variable's estimated effect, as a table and in words."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

# An estimate moves if it leaves what was roughly its 95% confidence interval. That of a randomised
# treatment seldom does, because by chance alone its shift has a standard deviation below one.
_MOVES = 2.0
_SLIGHT = 1.0
_MAX_NAMED = 3


class Effect(NamedTuple):
    """One row of the table. `label` names the effect, of which a `variable` may have several."""

    variable: str
    label: str
    estimate: float
    mended: float
    std_error: float

    @property
    def shift(self) -> float:
        return (self.mended - self.estimate) / self.std_error


@dataclass(frozen=True)
class Impact:
    """The effects, and what must be said of those that are missing.

    Attributes
    ----------
    left_out
        The name of each effect that could not be had, with the reason.
    incomplete
        The findings that the mended model has only in part, or not at all.
    scale
        What the effects are differences in, if that is not the response.
    failure
        Why there is no mended model, if there is none.
    curved
        The variables in which a curve was added.
    caveat
        A sentence on whose estimates these are.
    verdict
        What to print in place of the largest shifts.
    """

    effects: tuple[Effect, ...] = ()
    left_out: tuple[tuple[str, str], ...] = ()
    incomplete: tuple[str, ...] = ()
    scale: str = ""
    failure: str = ""
    caveat: str = ""
    curved: tuple[str, ...] = ()
    verdict: str = ""

    @property
    def sentence(self) -> str:
        """The estimates that move or the largest shift, and then the caveats."""
        if self.failure:
            return f"not measured, because {self.failure}"
        if self.verdict:
            return self.verdict
        sentences = [self._verdict() if self.effects else "no effect could be measured"]
        if self.caveat and self.effects:
            sentences.append(self.caveat)
        if self.incomplete and self.effects:
            sentences.append(f"Not fully added: {'; '.join(self.incomplete)}")
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.left_out:
            by_reason.setdefault(reason, []).append(name)
        reasons = [f"{_list(names)} ({reason})" for reason, names in by_reason.items()]
        if reasons:
            sentences.append(f"Left out: {_list(reasons, '; ')}")
        return ". ".join(sentences)

    def _verdict(self) -> str:
        ranked = sorted(self.effects, key=lambda effect: -round(abs(effect.shift), 6))
        largest = ranked[0]
        moving = [effect for effect in ranked if round(abs(effect.shift), 1) >= _MOVES]
        scale = f" on {self.scale}" if self.scale else ""
        none = f"no average effect{scale}" + (" that was measured" if self.left_out else "")
        if abs(largest.shift) < _SLIGHT:
            bound = max(np.ceil(10 * abs(largest.shift)) / 10, 0.1)
            return (
                f"with the findings added, {none} moves by much "
                f"(at most {bound:.1f} standard errors)"
            )
        if not moving:
            return (
                f"with the findings added, {none} moves by {_MOVES:.0f} standard "
                f"errors; the largest move is that of {largest.label} {_describe(largest, '')}"
            )
        # The many levels of one factor must not crowd out the other variables.
        firsts = list({effect.variable: effect for effect in reversed(moving)}.values())
        first, *others = [effect for effect in moving if effect in firsts][:_MAX_NAMED]
        parts = [f"{first.label}{scale} moves {_describe(first, ' standard errors')}"]
        parts += [f"that of {effect.label} {_describe(effect, '')}" for effect in others]
        if more := len(moving) - len(parts):
            parts.append(
                f"{more:,} more {'moves' if more == 1 else 'move'} by {_MOVES:.0f} or more"
            )
        text = f"with the findings added, the average effect of {'; '.join(parts)}"
        if curved := [one.variable for one in (first, *others) if one.variable in self.curved]:
            text += (
                f". No one slope describes a curve, so for {_list(curved)} read the plot rather "
                "than the average"
            )
        return text


def _describe(effect: Effect, unit: str) -> str:
    before, after = write_pair(effect.estimate, effect.mended)
    return f"from {before} to {after} ({effect.shift:+.1f}{unit})"


def write_pair(first: float, second: float, resolution: float = 0) -> tuple[str, str]:
    """Write two numbers with enough digits to tell them apart, or to show the `resolution`."""
    gap = max(abs(second - first), resolution)
    digits = max(3, int(np.log10(max(abs(first), abs(second), gap) / gap)) + 2)

    def write(value: float) -> str:
        return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e12 else f"{value:.{digits}g}"

    return write(first), write(second)


def _list(names: list[str], separator: str = ", ") -> str:
    more = f" and {len(names) - _MAX_NAMED:,} more" if len(names) > _MAX_NAMED else ""
    return separator.join(names[:_MAX_NAMED]) + more


def impact_table(impact: Impact | None) -> pd.DataFrame:
    """Return the table of `SpecResult.impact`, which is empty if nothing was measured."""
    effects = impact.effects if impact else ()
    table = pd.DataFrame({"variable": pd.Series([one.label for one in effects], dtype=object)})
    for name in ("estimate", "mended", "std_error", "shift"):
        table[name] = np.array([getattr(one, name) for one in effects], dtype=float)
    return table


def with_impact(diagnosis: list[tuple[str, str]], impact: Impact | None) -> list[tuple[str, str]]:
    """Add the impact to the printed lines of a diagnosis."""
    return diagnosis if impact is None else [*diagnosis, ("Impact", impact.sentence)]
