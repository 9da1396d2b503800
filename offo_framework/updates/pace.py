"""How the steps depend on the budget."""

import math

#: The boldness is 1 for a budget of so many steps, and always within these limits. Our choices.
USUAL_STEPS, LEAST_BOLDNESS, MOST_BOLDNESS = 300, 0.1, 1.5


def boldness(steps: float) -> float:
    """In proportion to 1 / √T for a budget of T steps, as the best rates under noise are."""
    return min(max(math.sqrt(USUAL_STEPS / steps), LEAST_BOLDNESS), MOST_BOLDNESS)
