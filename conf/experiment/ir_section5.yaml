# @package _global_
# Inexact restoration against its accelerated form: section 5 of Birgin et al.
defaults:
  - override /solver: ir
  - override /stopping: paper
  - _self_

suite: equality_bounds
normal:
  keep_linear: false  # in the paper's experiments Ω holds the bounds alone

experiment:
  title: Inexact restoration, section 5, on small problems
  note: The paper has 376 problems of any size, which it does not list, so the sets differ.
  verdict: solver
  statistics: [reliability, feasible, equivalent, twice_as_fast, twice_as_slow]
  paper:
    reliability: {ir: 63.6, ir_sqp: 71.8}
    feasible: {ir: 75.3, ir_sqp: 78.7}
    equivalent: {ir_sqp: 98.6}
    twice_as_fast: {ir_sqp: 25}
    twice_as_slow: {ir_sqp: 0}

hydra:
  mode: MULTIRUN
  sweep:
    dir: multirun/ir_section5
  sweeper:
    params:
      solver: ir, ir_sqp
