# Acts with weights that move w = min(1, (t / start)^-(1 + delta)) of the way to the trained ones.
name: average
start: 10
delta: 0.1
