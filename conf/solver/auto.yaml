# @package _global_
# Our own method: feasible iterates, and whatever the problem offers. Any problem, no tuning.
defaults:
  - override /step: feasible
  - override /normal: newton
  - override /tangential: trust_qp
  - override /stepsize: radius
  - override /merit: estimated
  - override /multiplier: subproblem
  - override /hessian: auto
  - override /sampling: pooled
  - override /sequence: sobol
  - override /scaling: auto
  - _self_

solver:
  name: auto
  paper_rule: ir
  noisy: minibatch  # the preset for many variables and very noisy samples; null for none
  simulated: regression  # the preset for noisy values that differences do not serve; null for none
  large: interior  # the preset that is tried first on a large problem; null for none
