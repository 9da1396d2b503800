"""Randomized quasi-Monte Carlo draws, through the generator that a function gets anyway.

docs/quasi-monte-carlo.md has the method.
"""
