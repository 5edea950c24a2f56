kind: synthetic
beta: 0.5
noise: 1.0
