# The config of `cramtorch report`.
defaults:
  - command_line
  - _self_

# The folder of a run, a study or a sweep. The page goes there too, unless output_dir is given.
path: null
