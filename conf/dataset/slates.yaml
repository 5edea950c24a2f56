# The action is an ordered slate of items, and the reward is 1 for any click. For algorithm=reinforce_slate.
kind: slates
n_items: 20
signal: 1.5  # the standard deviation of the log odds of a click
