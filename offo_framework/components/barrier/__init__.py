"""How an interior-point step treats bounds and inequalities."""
