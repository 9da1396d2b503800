# The groups' options come from the registry. `method` selects each one that a preset leaves open.
defaults:
  - method
  - problem: hs71
  - noise: none
  - tracking: mlflow
  - _self_
  - solver: auto

solver:
  paper_rule: adic

seed: 0                  # of the noise and the perturbation; in a sweep, the first seed
audit: false             # check each component's promises at every iteration
withhold: []             # hide from the solver, not from the judge: objective, gradient, hessian
perturb: 0.0             # relative size of a random move of the starting point
warm_start: null         # an earlier result.json, or its folder, to start from
plugins: null            # the plugins folder; null takes ./plugins, false takes none

# One run
table: false             # print a table of iterations
check_derivatives: false # compare derivatives with differences first, and stop if they differ
checkpoint: null         # a file to save the run's state in
checkpoint_interval: 10  # seconds between checkpoints
resume: null             # a checkpoint to go on from; true takes `checkpoint` if it exists

# Sweeps
suite: null              # a suite's name, a list of problems, or a file that lists them
seeds: 1                 # solves of each problem
stride: 1                # take every so-manyth problem of the suite
workers: null            # processes; null takes every core. In one run, they share its calls
timeout: null            # seconds until a solve counts as hung; null is 2 time limits + 120
retry: false             # run again the solves that raised, hung or crashed
curves: true             # keep some iterates, and have the judge measure them afterwards
score: null              # what a job returns for a sweeper to tune by, such as true_gap
shards: 1                # split each configuration into this many jobs
shard: null              # run only this shard, counted from 0

hydra:
  job:
    name: offo_framework
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}
  callbacks:
    sweep_folder:
      _target_: offo_framework.cli.job.Multirun
