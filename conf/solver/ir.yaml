# @package _global_
# Inexact restoration with the sharp Lagrangian.
defaults:
  - override /step: restoration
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
  name: ir
  paper_rule: ir
