# @package _global_
# What STRADIC's tangential steps and sources of curvature contribute, by ADIC's rule.
# Left out are box_projection with a Hessian and cauchy without one, which take the preset's steps.
defaults:
  - override /solver: stradic
  - override /stopping: paper
  - _self_

suite: general
stride: 2
stopping:
  max_gradients: 5000  # products by finite differences count too

experiment:
  title: STRADIC's tangential steps and Hessians
  note: >-
    The paper has no experiments. Samples are relative to the first line of the same noise, on the
    problems where both meet the rule.
  verdict: solver
  statistics: [reliability, samples]
  exact_seeds: 1
  change: ""

hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun/stradic_ablation
  sweeper:
    params:
      noise: none, gaussian50
      experiment.change: >-
        '',
        'tangential=krylov hessian=none',
        'tangential=cauchy hessian=exact', 'tangential=krylov hessian=exact',
        'tangential=cauchy hessian=barzilai_borwein', 'tangential=krylov hessian=barzilai_borwein',
        'tangential=cauchy hessian=lbfgs', 'tangential=krylov hessian=lbfgs',
        'tangential=cauchy hessian=finite_difference', 'tangential=krylov hessian=finite_difference'
