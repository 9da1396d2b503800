# @package _global_
# A primal-dual interior-point method with a filter line search, after Wächter and Biegler (2006).
defaults:
  - override /step: interior
  - override /normal: levenberg_marquardt
  - override /tangential: primal_dual
  - override /stepsize: backtracking
  - override /merit: line_filter
  - override /barrier: adaptive
  - override /multiplier: subproblem
  - override /hessian: auto
  - override /sampling: pooled
  - override /sequence: sobol
  - override /scaling: functions
  - _self_

solver:
  name: interior
  paper_rule: ir
