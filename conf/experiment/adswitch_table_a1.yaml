# @package _global_
# ADSWITCH without noise, on the paper's own 71 problems.
defaults:
  - override /solver: adswitch
  - override /stopping: paper
  - _self_

suite: adswitch
switching:
  tolerance: 1e-6  # ε: the paper's code takes no normal step below it

experiment:
  title: ADSWITCH, Table A.1
  note: >-
    The paper has 71 problems. Its counts are taken from the table's own lines, which give 56 and
    46 where its text says 58 and 44.
  verdict: solver
  statistics: [solved, solved_quickly]
  paper: {solved: 56, solved_quickly: 46}
  by_problem: adswitch_table_a1.csv

hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun/adswitch_table_a1
