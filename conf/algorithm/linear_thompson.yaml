# Bayesian linear regression for each arm; takes each with its chance of being the best.
name: linear_thompson
ridge: 1.0
intercept: true  # append a constant 1 to the context
max_megabytes: 2000  # the limit on 8 bytes × arms × features²
reward_noise: null  # R, the standard deviation of the noise; null estimates it from the residuals
