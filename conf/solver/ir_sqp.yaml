# @package _global_
# Inexact restoration, accelerated by SQP steps.
defaults:
  - override /step: sqp
  - override /normal: regularized
  - override /tangential: regularized_qp
  - override /stepsize: regularization
  - override /merit: sharp_lagrangian
  - override /multiplier: subproblem
  - override /hessian: auto
  - override /scaling: if_tiny
  - override /sampling: adaptive
  - _self_

solver:
  name: ir_sqp
  paper_rule: ir
