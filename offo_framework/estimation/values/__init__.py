"""The regression, for a simulator's values. docs/simulators.md has its equations."""
