# @package _global_
# Peer: SciPy's trust-constr, with exact Hessians where the problem has them.
solver:
  name: trust_constr
  peer: trust_constr
  batch: 1
  replay: false  # whether sampled constraints get the same draws at every point
  exact_hessian: true
  options: {}
