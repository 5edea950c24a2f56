# @package _global_
# A sweep on all of this machine's cores. Needs the `joblib` extra.
defaults:
  - override /hydra/launcher: joblib

hydra:
  launcher:
    n_jobs: -1
