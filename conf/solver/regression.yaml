# @package _global_
# For a simulator's noisy values: a local regression for each output, and one batch of runs a step.
defaults:
  - override /step: fitted
  - override /normal: newton
  - override /tangential: surface
  - override /stepsize: radii
  - override /merit: posterior
  - override /multiplier: subproblem
  - override /hessian: fitted
  - override /sampling: regression
  - override /sequence: sobol
  - override /scaling: bounds
  - override /stopping: posterior
  - _self_

solver:
  name: regression
  paper_rule: ir
