"""How derivatives are sampled from a simulation's values."""
