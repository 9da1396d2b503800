# @package _global_
# Peer: Ipopt through CasADi, with its limited-memory Hessian.
solver:
  name: ipopt_lbfgs
  peer: ipopt
  batch: 1
  replay: false  # whether sampled constraints get the same draws at every point
  exact_hessian: false
  options:
    bound_relax_factor: 0.0  # by default it ends outside large bounds, and the judge refuses that
