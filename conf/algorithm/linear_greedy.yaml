# Ridge regression for each arm; takes the best prediction.
name: linear_greedy
ridge: 1.0
intercept: true  # append a constant 1 to the context
max_megabytes: 2000  # the limit on 8 bytes × arms × features²
