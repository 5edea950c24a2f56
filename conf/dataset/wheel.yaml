kind: wheel
delta: 0.5
noise: 1.0
