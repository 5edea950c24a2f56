kind: wine
noise: 1.0
