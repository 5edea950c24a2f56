# The action is a price, and the reward is revenue. For algorithm=reinforce_price.
kind: prices
signal: 0.4  # the standard deviation of the log of what a visitor would pay
noise: 0.5
