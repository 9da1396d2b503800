# @package _global_
# Peer: SciPy's SLSQP. Its own default tolerance would stop it short of the judge's.
solver:
  name: slsqp
  peer: slsqp
  batch: 1
  replay: false  # whether sampled constraints get the same draws at every point
  exact_hessian: false
  options:
    ftol: 1.0e-12
