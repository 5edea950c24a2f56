kind: digits
noise: 1.0
