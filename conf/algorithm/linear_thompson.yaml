# Bayesian linear regression for each arm; takes each with its chance of being the best.
name: linear_thompson
ridge: 1.0
intercept: true  # append a constant 1 to the context
reward_noise: null  # R, the standard deviation of the noise; null estimates it from the residuals
