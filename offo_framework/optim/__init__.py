"""``Constrained``: an optimizer for a training loop of the user's own."""

from offo_framework.sources.extras import require

require("torch", extra="torch", purpose="offo_framework.optim")

from offo_framework.optim.constrained import Constrained  # noqa: E402

__all__ = ["Constrained"]
