# @package _global_
# The paper's appendix on the decay of the floor: IPW.
defaults:
  - override /algorithm: linear_thompson
  - override /dataset: synthetic

replications: 2000
evaluation:
  estimators: [cram_ipw, split_80_ipw]
  diagnostics: false

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algorithm: linear_greedy, linear_ucb, linear_thompson
      clipping.decay: 0.0, 0.5
