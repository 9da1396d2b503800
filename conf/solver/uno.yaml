# @package _global_
# Peer: Uno's filter SQP through CasADi, with exact Hessians where the problem has them.
solver:
  name: uno
  peer: uno
  batch: 1
  replay: false  # whether sampled constraints get the same draws at every point
  exact_hessian: true
  options:
    preset: filtersqp
