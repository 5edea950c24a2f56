# Mixes each new policy's probabilities in with the weight w = min(1, (t / start)^-(1 + delta)).
name: mixture
start: 10
delta: 0.1
