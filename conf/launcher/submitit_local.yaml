# @package _global_
# submitit on this machine, to try a sweep before it goes to a cluster. All jobs start at once.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 60
