"""Small problems whose true functions are known."""

from offo_framework.benchmarks.builtin import classic, control, libsvm, logistic, oscillator, wide

__all__ = ["classic", "control", "libsvm", "logistic", "oscillator", "wide"]
