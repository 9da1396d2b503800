# @package _global_
# For many variables and cheap, very noisy samples, as in training a network. It forms no matrix.
defaults:
  - override /step: lagrangian
  - override /normal: matrix_free
  - override /tangential: momentum
  - override /stepsize: distance
  - override /merit: implicit
  - override /multiplier: feedback
  - override /sampling: minibatch
  - override /scaling: none
  - override /stopping: budget
  - _self_

solver:
  name: minibatch
  paper_rule: adic
