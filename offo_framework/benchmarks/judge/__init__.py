"""The judge, who knows a problem's true functions."""
