# @package _global_
# The paper's main comparison: AIPW at T = 100, β = 0.5, η = 0.5.
defaults:
  - override /algorithm: linear_thompson
  - override /dataset: synthetic

replications: 2000
evaluation:
  estimators: [cram, split_80, split_60, split_80_capped]
  diagnostics: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: linear_greedy, linear_ucb, linear_thompson
