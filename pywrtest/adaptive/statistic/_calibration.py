"""Each kind of departure is checked against its own draws before the kinds are combined.

Bayes factors can be averaged only if they mean the same in every kind. Those of a kind whose
variances are understated are often huge by chance. They would fill the upper tail of the bootstrap,
and no other departure could then be significant ("calibration" in validation/corrections.py).

Under the null hypothesis a true Bayes factor exceeds 1 / p with probability at most p, and in
practice much less. So a kind's Bayes factor is cut back if its own draws reach it more often than
that. The data count as one more draw, so the test keeps its level.
"""

import numpy as np

from pywrtest._types import Array

# A Bayes factor that the share p of the draws reach may be at most 1 + _LENIENCE / p. That of a
# chi-squared test on one degree of freedom is about 0.06 / p, so it is seldom cut.
_LENIENCE = 0.2
_TAIL = 0.1  # the share of the draws from which the scale of their upper tail is found
_MAX_SCALE = 3.0  # A true log Bayes factor has a tail of scale one, which is estimated roughly.


class Calibration:
    """It limits one kind's log evidence, which is the log of its `prior` times a Bayes factor.

    `sample` holds that log evidence in the data and in every draw.
    """

    def __init__(self, sample: Array, prior: float) -> None:
        self.ordered = np.sort(sample)
        self.prior = prior
        count = max(round(_TAIL * len(sample)), 4)
        scale = (self.ordered[-2] - self.ordered[-count]) / np.log(count / 2)
        self.slope = _MAX_SCALE / max(scale, _MAX_SCALE)

    def __call__(self, log_evidence: Array) -> Array:
        """Apply the limit.

        The draws cannot say how rare their largest value is. So beyond the second largest, the
        limit rises in a straight line.
        """
        size = len(self.ordered)
        reached_by = np.maximum(size - np.searchsorted(self.ordered, log_evidence - 1e-9), 2)
        limit = np.log(self.prior * (1 + _LENIENCE * size / (reached_by - 1)))
        limit += self.slope * np.maximum(log_evidence - self.ordered[-2], 0)
        return np.minimum(log_evidence, limit)
