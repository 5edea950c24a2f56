# Multiplies the learning rate by w = min(1, (t / start)^-(1 + delta)). Neural algorithms only.
name: decay
start: 20
delta: 0.1
