# @package _global_
# The paper's appendix on the length of the run: IPW, Thompson sampling.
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
      dataset.beta: 0.5, 2.0
      steps: 20, 40, 80, 120, 160
