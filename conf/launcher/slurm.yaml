# @package _global_
# A sweep as one Slurm job array. Needs the `submitit` extra, and an output_dir that all nodes can reach.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 60
    cpus_per_task: 4
    mem_gb: 8
    array_parallelism: 64
