"""Small problems whose true functions are known."""

from offo_framework.benchmarks.builtin import classic, control, logistic, oscillator, wide

__all__ = ["classic", "control", "logistic", "oscillator", "wide"]
