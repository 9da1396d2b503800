# @package _global_
# ADIC's three variants without noise: Table 1, and the profiles of Figure 1.
defaults:
  - override /solver: adic
  - override /stopping: paper
  - _self_

suite: general

experiment:
  title: ADIC, Table 1
  note: The paper has 312 problems, which it does not list, so the sets differ.
  verdict: solver
  statistics: [reliability, area_by_iterations, area_by_time]
  paper:
    reliability: {projection: 71.15, lp: 68.27, backtrack: 61.54}
    area_by_iterations: {projection: 0.61, lp: 0.54, backtrack: 0.43}
    area_by_time: {projection: 0.59, lp: 0.57, backtrack: 0.48}

hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun/adic_table1
  sweeper:
    params:
      tangential: projection, lp, backtrack
