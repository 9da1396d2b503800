# @package _global_
# Peer: Ipopt through CasADi, with exact Hessians where the problem has them.
solver:
  name: ipopt
  peer: ipopt
  batch: 1
  replay: false  # whether sampled constraints get the same draws at every point
  exact_hessian: true
  options:
    bound_relax_factor: 0.0  # by default it ends outside large bounds, and the judge refuses that
