# The config of `cramtorch import`. docs/importing.md explains each key.
defaults:
  - command_line
  - _self_

log: null           # a table with a row for each decision
checkpoints: null   # a file, a folder, or a pattern such as run/policy_*.pt; any number, or none
policy: null        # a function or class that takes no argument, as package.module.name
store: null         # by default <output_dir>/store

# Columns, where they do not have the usual names.
contexts: null
action: null
reward: null
cost: null
step: null
propensity: null
log_propensity: null  # for a policy that returns a distribution
available: null     # a column for each arm, true where it was on offer
ignore: null        # columns that must get no role

batch_size: null    # in place of a step column
period: null        # the length of a step, such as 1h or 1D, for a log of timestamps
context_shape: null
context_dtype: null # float, int, bool, or a type such as uint8
arms: null          # the actions' names, in the order of the policy's outputs
first_arm: null     # 0 or 1
saved: null         # before or after: when a step's checkpoint was saved
key_prefix: null    # which module to take from checkpoints that hold several

# Reading the file, as for dataset=file.
encoding: null
separator: null
decimal: null
header: null
skip_rows: null
sheet: null
missing: null

max_megabytes: 2000
max_columns: 20000
max_cells: 500000000
max_steps: 1000000
