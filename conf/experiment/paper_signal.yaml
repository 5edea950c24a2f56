# @package _global_
# The paper's appendix on the strength of the signal: IPW, with a floor that does not decay.
defaults:
  - override /algorithm: linear_thompson
  - override /clipping: constant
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
      dataset.beta: 0.0, 0.5, 2.0
