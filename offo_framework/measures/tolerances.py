"""The tolerances in the verdicts, which the solver and the judge share."""

#: "Solved" allows this violation, and this stationarity without and with noise. Our choices.
FEASIBILITY, EXACT_OPTIMALITY, NOISY_OPTIMALITY = 1e-6, 1e-5, 1e-2
#: "Accurate" allows a true gap of this share of max(1, |f(x*)|). With exact functions, a success
#: is false beyond this share of the decrease from the start.
ACCURACY = 1e-3
#: A success is false if the true gap is over this many times the reported one.
OVERSHOOT = 3.0
#: Under noise and without a finite gap, it is false beyond this share of that decrease.
UNBOUNDED_SHARE = 0.1
