"""Running means of sampled constraints, for a method that forms no Jacobian."""

from dataclasses import dataclass

from offo_framework.tensors import Array, namespace

#: The means remember about so many batches. Our choice.
MEMORY = 50


@dataclass
class RunningRows:
    """For each sampled constraint, in the user's units."""

    mean: Array
    #: Of one batch's value, from successive differences, which a slow drift does not inflate.
    variance: Array
    last: Array
    #: How many batches have defined it.
    count: Array
    #: What is added to the values, to back off from the inequalities' limits.
    margins: Array

    @property
    def errors(self) -> Array:
        return (self.variance / self.count.clip(1, MEMORY)) ** 0.5

    def add(self, values: Array) -> None:
        """A batch's, which are NaN where it has not defined a constraint."""
        xp = namespace(values)
        known = xp.isfinite(values)
        values, earlier = xp.where(known, values, self.last), self.count
        self.count, change = earlier + known, values - self.last
        self.mean = self.mean + known * (values - self.mean) / self.count.clip(1, MEMORY)
        news = (known & (earlier > 0)) * (change * change / 2 - self.variance)
        self.variance, self.last = self.variance + news / earlier.clip(1, MEMORY), values
