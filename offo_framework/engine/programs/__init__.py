"""The subproblems at a point that components of several groups pose."""
