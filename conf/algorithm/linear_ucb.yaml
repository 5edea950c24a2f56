# Ridge regression for each arm; takes the highest upper confidence bound.
name: linear_ucb
ridge: 1.0
intercept: true  # append a constant 1 to the context
max_megabytes: 2000  # the limit on 8 bytes × arms × features²
scale: 0.03  # times the paper's radius, which at 1 is too wide to learn with
reward_noise: null  # R, the standard deviation of the noise; null estimates it from the residuals
context_bound: 1.0  # L in the radius
parameter_bound: 1.0  # S in the radius
delta: 0.05  # the chance that the confidence set misses
