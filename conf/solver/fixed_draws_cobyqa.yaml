# @package _global_
# Peer: fix some draws, and give their mean to SciPy's COBYQA (SciPy 1.14 or later). No gradients.
solver:
  name: fixed_draws_cobyqa
  peer: fixed_draws
  optimizer: cobyqa
  draws: 100     # each value costs this many calls
  scaled: true   # work in the variables' orders of magnitude
  options:
    initial_tr_radius: 0.5
    final_tr_radius: 1.0e-4
