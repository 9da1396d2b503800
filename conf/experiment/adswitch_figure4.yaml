# @package _global_
# ADSWITCH under noise: Figure 4, and Tables A.2 to A.5 behind it.
defaults:
  - override /solver: adswitch
  - override /stopping: paper
  - _self_

suite: adswitch
seeds: 10
switching:
  tolerance: 1e-3  # ε: the paper's code takes no normal step below it

experiment:
  title: ADSWITCH, Figure 4
  note: >-
    The paper has 71 problems and 10 seeds. It does not list the optimal values of its rule (4.3),
    so those are the least that auto and ir_sqp find.
  verdict: solver
  statistics: [all_fail, all_succeed, reliability]
  paper:
    all_fail: {gaussian5: 6, gaussian15: 7, gaussian25: 7, gaussian50: 12}
    all_succeed: {gaussian5: 61, gaussian15: 53, gaussian25: 53, gaussian50: 51}
    reliability: {gaussian5: 89.4, gaussian15: 85.2, gaussian25: 82.4, gaussian50: 77.0}
  by_problem: adswitch_figure4.csv

hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun/adswitch_figure4
  sweeper:
    params:
      noise: gaussian5, gaussian15, gaussian25, gaussian50
