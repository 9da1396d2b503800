"""Problems with exact first and second derivatives. Only the large models need an extra."""

from offo_framework.sources.builtin import classic, control, large, logistic, oscillator, wide

__all__ = ["classic", "control", "large", "logistic", "oscillator", "wide"]
