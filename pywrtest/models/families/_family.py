"""The families of generalized linear models: their variance functions and their ranges."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pywrtest._types import Array, Mask
from pywrtest.models.families._links import LINKS, Link, power_link

_EDGE = 1e-15  # how near a mean may come to the end of its range

# For each family, the power of the mean in its variance function, and its default link.
FAMILIES = {
    "gaussian": (0, "identity"),
    "binomial": (1, "logit"),
    "poisson": (1, "log"),
    "negative_binomial": (1, "log"),
    "gamma": (2, "inverse"),
    "inverse_gaussian": (3, "inverse_squared"),
}


@dataclass(frozen=True)
class Family:
    """The family and link of a generalized linear model.

    The variance of a row of weight one is ``mean**power * (1 + alpha * mean)``, times a dispersion
    if that is free. The fields are only names and numbers, so that a fit can be pickled.

    Attributes
    ----------
    name : str
        A key of `FAMILIES`; or "tweedie" for any other power, or "quasi" for any other variance.
    link_name : str or float
        A key of `LINKS`, or a number, which stands for that power of the mean.
    power : float
        The power of the mean in the variance.
    alpha : float
        -1 for the binomial, the overdispersion for the negative binomial, and otherwise 0.
    free : bool
        Whether the dispersion is estimated, instead of being fixed at 1.
    estimates_alpha : bool
        Whether the fit estimates the `alpha` of a negative binomial.
    """

    name: str
    link_name: str | float
    power: float
    alpha: float
    free: bool
    estimates_alpha: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {"bend": "alpha", "estimates_bend": "estimates_alpha"}  # since version 0.2.0
        self.__dict__.update({renamed.get(name, name): value for name, value in state.items()})

    @classmethod
    def named(
        cls,
        name: str,
        link: str | float | None = None,
        *,
        quasi: bool = False,
        alpha: float | None = None,
    ) -> "Family":
        power, usual_link = FAMILIES[name]
        return cls(
            name=name,
            link_name=link or usual_link,
            power=power,
            alpha=-1.0 if name == "binomial" else alpha or 0.0,
            free=quasi or power != 1,
            estimates_alpha=name == "negative_binomial" and alpha is None,
        )

    @classmethod
    def with_power(cls, power: float, link: str | float) -> "Family":
        """Return the Tweedie family, whose variance is proportional to this power of the mean."""
        known = {0: "gaussian", 1: "poisson", 2: "gamma", 3: "inverse_gaussian"}
        if power in known:
            return cls.named(known[int(power)], link, quasi=True)
        return cls("tweedie", link, float(power), alpha=0.0, free=True)

    @property
    def link(self) -> Link:
        name = self.link_name
        return LINKS[name] if isinstance(name, str) else power_link(name)

    @property
    def description(self) -> str:
        """The family and the link in words, such as "quasi-Poisson, log link"."""
        if self.name == "tweedie":
            return f"Tweedie with the power {self.power:g}, {self.link.name} link"
        quasi = "quasi-" if self.free and self.power == 1 else ""
        name = self.name.replace("_", " ").replace("poisson", "Poisson").replace("gauss", "Gauss")
        return f"{quasi}{name}, {self.link.name} link"

    @property
    def is_least_squares(self) -> bool:
        return self.power == 0 and self.link.name == "identity"

    def mean(self, index: Array) -> Array:
        """Return the mean at each index, or NaN where it would be outside the family's range."""
        mean = self.link.mean(index)
        if not self.power:
            return mean
        top = 1 if self.name == "binomial" else np.inf
        floor = _EDGE if self.name == "binomial" else 1e-100
        return np.where((mean >= 0) & (mean <= top), mean.clip(floor, top - _EDGE), np.nan)

    def variance(self, mean: Array) -> Array:
        """Return the variance function, without the dispersion."""
        return mean**self.power * (1 + self.alpha * mean)

    def log_variance_slope(self, mean: Array) -> Array:
        """Return the derivative of the log variance function with respect to the mean."""
        return self.power / mean + self.alpha / (1 + self.alpha * mean)

    def loss(self, response: Array, mean: Array) -> Array:
        """Return minus the quasi-likelihood of each row, up to a function of its response alone."""
        p = self.power
        alpha = self.alpha
        if alpha:
            return (response + 1 / alpha) * np.log1p(alpha * mean) - response * np.log(mean)
        if p == 0:
            return (response - mean) ** 2 / 2
        first = np.log(mean) if p == 1 else mean ** (1 - p) / (1 - p)
        second = np.log(mean) if p == 2 else mean ** (2 - p) / (2 - p)
        return second - response * first

    def is_on_boundary(self, response: Array) -> Mask:
        """Return which responses are at an end of the range, which a mean can only approach."""
        ends = (response == 0) | ((response == 1) & (self.name == "binomial"))
        return ends & (self.power > 0)
