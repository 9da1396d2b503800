"""The sample-size schedule: how the budget is spent on batches, steps and the Hessian."""

from dataclasses import dataclass

import numpy as np

from offo_framework.estimation.gradients.recursive import RecursiveMean
from offo_framework.problems.calls import BudgetSpent
from offo_framework.problems.oracle import Oracle

# These numbers are our own choices, tried on `sampled` and on `general`.

#: A step is tried on at least so many pairs of draws, and on this share of a batch; on the second
#: share without common random numbers.
FEWEST_PAIRS, PAIRED_SHARE, INDEPENDENT_SHARE = 8, 1 / 32, 1 / 4
#: Each end of a step gets at most this share of the samples left.
MOST_OF_REST = 0.25
#: No least size is over this share of the budget.
OF_BUDGET = 0.02
#: The fewest probes of the Hessian in each direction: two each way, which show their own error.
FEWEST_PROBES = 4
#: The Hessian is measured each time the samples have doubled, until this share of them is left.
TOO_LATE = 0.4
#: Its probes may cost this share of the samples so far, and so many more.
DEAREST, ALLOWANCE = 0.4, 64
#: Their draws are all kept for a moment, so they have no more than this many numbers: 80 MB.
MOST_NUMBERS = 10_000_000
#: A measurement that only the certificate needs has so many probes, or this share of the samples.
LAST_PROBES, LAST_PROBES_SHARE = 48, 0.005


@dataclass(frozen=True)
class Schedule:
    oracle: Oracle
    #: The keys of ``sampling=pooled``.
    initial: int
    growth: float
    share: float
    #: As in ``Plan``: the more a block gains from its size, the faster batches may grow.
    rate: float = 0.0

    def least(self, usual: int) -> int:
        """min(usual, max(2, 0.02 · budget)). A few draws could hide any violation of a sampled
        constraint, so with those it stays the usual."""
        if self.oracle.sampled is not None:
            return usual
        return int(np.clip(OF_BUDGET * self.oracle.budget, 2, usual))

    def next_batch(self, batch: float, mean: RecursiveMean, settling: bool) -> int:
        """It grows while steps are within the gradient's error, and halves while they are not."""
        least = self.least(self.initial)
        if not settling:
            return max(int(max(batch, least * mean.rarity) / 2), 2)
        grown = max(self.growth * batch, self.share * mean.count)
        return max(int(min(grown, least + (self.share + self.rate) * self.oracle.samples)), 2)

    def affordable(self, batch: float, mean: RecursiveMean) -> float:
        """Of a batch. The last takes the rest, but for two tries of the step that it leads to."""
        if (left := self.oracle.remaining) < 1:
            raise BudgetSpent
        if batch > left / 2:
            two = min(2 * self.one_try * mean.rarity, OF_BUDGET * self.oracle.budget)
            batch = left - max(
                kept for kept in (0, self.one_try, two) if kept < left - 2 or not kept
            )
        return min(max(batch, 2), left)

    @property
    def one_try(self) -> int:
        """The fewest samples that try a step. Sampled constraints take more to restore its end."""
        return 2 * self.least(FEWEST_PAIRS) * (1 if self.oracle.sampled is None else 2)

    def pairs(self, batch: float, mean: RecursiveMean, common: bool) -> float:
        """The draws at each end of a step."""
        least, left = self.least(FEWEST_PAIRS), self.oracle.remaining
        count = max((PAIRED_SHARE if common else INDEPENDENT_SHARE) * batch, least * mean.rarity)
        return min(max(min(count, MOST_OF_REST * left), least), left / 2)


def probes_due(oracle: Oracle, share: float, last: int, fewest: int) -> float:
    """For the Hessian, which was last measured after so many samples: share · samples, or none."""
    rows = 1 + (oracle.sampled.count if oracle.sampled else 0)
    due = oracle.samples >= 2 * last and oracle.samples < (1 - TOO_LATE) * oracle.budget
    if not due or fewest > min(DEAREST * oracle.samples + ALLOWANCE, oracle.remaining / 2):
        return 0.0
    probes = min(share * oracle.samples, MOST_NUMBERS / (rows * oracle.n))
    return min(max(probes, fewest), oracle.remaining / 2)


def probes_for_certificate(fewest: int, samples: float) -> int:
    return max(fewest, LAST_PROBES, int(LAST_PROBES_SHARE * samples))
