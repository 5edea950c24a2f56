# Every arm has a probability of at least floor.
name: constant
floor: null  # null is 0.1 / arms
