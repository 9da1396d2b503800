# @package _global_
# ADIC's three variants under noise. The noiseless jobs are those of adic_table1, so they are not
# run again if both experiments are given one folder.
defaults:
  - override /solver: adic
  - override /stopping: paper
  - _self_

suite: general
seeds: 20

experiment:
  title: ADIC, Table 2
  note: >-
    On the problems that some variant solves without noise. The paper has 247, which it does not
    list, and 20 seeds. Its noiseless figures for lp and backtrack contradict its Table 1, which
    implies 86.2 and 77.7.
  verdict: solver
  exact_seeds: 1
  screen: 3  # leaves out a problem on which all three variants fail without noise
  paper:
    reliability:
      none: {projection: 89.88, lp: 81.78, backtrack: 74.09}
      gaussian5: {projection: 77.79, lp: 74.55, backtrack: 69.11}
      gaussian15: {projection: 74.82, lp: 72.85, backtrack: 67.11}
      gaussian25: {projection: 72.57, lp: 73.14, backtrack: 65.77}
      gaussian50: {projection: 67.19, lp: 72.73, backtrack: 59.37}

hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun/adic_table2
  sweeper:
    params:
      noise: none, gaussian5, gaussian15, gaussian25, gaussian50
      tangential: projection, lp, backtrack
