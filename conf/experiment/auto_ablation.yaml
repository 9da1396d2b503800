# @package _global_
# What each component of auto contributes under noise: one is replaced at a time.
defaults:
  - override /solver: auto
  - override /noise: gaussian50
  - _self_

suite: general
seeds: 3
withhold: [objective, hessian]
stopping:
  time_limit: 30

experiment:
  title: The components of auto, at 50% noise
  statistics: [reliability, accurate]
  change: ""

hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun/auto_ablation
  sweeper:
    params:
      experiment.change: >-
        '', 'merit=implicit', 'sampling=single', 'sampling=fixed sampling.size=100',
        'sampling=adaptive', 'sampling.replay=false', 'hessian=bfgs', 'hessian=none',
        'normal=regularized', 'normal.escapes=0', 'normal.watchdog=0', 'scaling=none'
