"""Where the random numbers of a batch's draws come from."""
