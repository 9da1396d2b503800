"""What ``normal=none``, ``tangential=none`` and ``stepsize=none`` share."""

from typing import ClassVar

from offo_framework.engine.interfaces import Component, State
from offo_framework.engine.promises import Promises
from offo_framework.engine.trial import Trial, Verdict
from offo_framework.errors import IncompatibleError


class Absent(Component):
    """Fills a group that the method never calls. It needs nothing, so it adds no slacks."""

    group: ClassVar[str]

    def promises(self, state: State, trial: Trial, verdict: Verdict) -> Promises:
        """None of the group's: whatever the trial holds is the step's own work."""
        yield from ()

    def refusal(self, state: State, call: str) -> IncompatibleError:
        """The error for a caller that has not declared its need."""
        return IncompatibleError(
            f"step={state.method.options['step']} needs {call}, or a component beside it does, "
            f"but the method has {self.group}=none. Choose another option of {self.group}, and "
            f"add '{self.group}' to the caller's `needs` so that assembly refuses "
            f"{self.group}=none."
        )
