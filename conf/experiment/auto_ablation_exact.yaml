# @package _global_
# What each component of auto contributes with exact derivatives: one is replaced at a time.
defaults:
  - override /solver: auto
  - _self_

suite: general
stopping:
  time_limit: 30

experiment:
  title: The components of auto, with exact derivatives
  change: ""

hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun/auto_ablation_exact
  sweeper:
    params:
      experiment.change: >-
        '', 'merit=implicit', 'hessian=bfgs', 'hessian=none', 'normal=regularized',
        'normal.escapes=0', 'normal.watchdog=0', 'scaling=none'
