# @package _global_
# The paper's comparison on real data, for the table that dataset.path names: AIPW at T = 100, η = 0.5.
defaults:
  - override /algorithm: linear_ucb
  - override /dataset: file

replications: 200
evaluation:
  estimators: [cram, split_80, split_80_capped]
  diagnostics: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: linear_greedy, linear_ucb
