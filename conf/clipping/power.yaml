# At step t, every arm has a probability of at least floor * t^-decay.
name: power
floor: null  # null is 0.1 / arms
decay: 0.5
