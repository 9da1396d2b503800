"""Running means of sampled constraints, for a method that forms no Jacobian."""

from dataclasses import dataclass

import numpy as np

from offo_framework.arrays import Vector

#: The means remember about so many batches. Our choice.
MEMORY = 50


@dataclass
class RunningRows:
    """For each sampled constraint, in the user's units."""

    mean: Vector
    #: Of one batch's value, from successive differences, which a slow drift does not inflate.
    variance: Vector
    last: Vector
    #: How many batches have defined it.
    count: Vector
    #: What is added to the values, to back off from the inequalities' limits.
    margins: Vector

    @property
    def errors(self) -> Vector:
        return np.sqrt(self.variance / np.clip(self.count, 1, MEMORY))

    def add(self, values: Vector) -> None:
        """A batch's, which are NaN where it has not defined a constraint."""
        known = np.isfinite(values)
        values, self.count = np.where(known, values, self.last), self.count + known
        self.mean = self.mean + known * (values - self.mean) / np.clip(self.count, 1, MEMORY)
        news = (known & (self.count > 1)) * ((values - self.last) ** 2 / 2 - self.variance)
        self.variance, self.last = self.variance + news / np.clip(self.count - 1, 1, MEMORY), values
