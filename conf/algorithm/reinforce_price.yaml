# A log-normal price from a network, trained by REINFORCE. For dataset=prices.
name: reinforce_price
learning_rate: 0.003
weight_decay: 0.0  # decoupled, as in AdamW
baseline_rate: 0.2  # how far the baseline moves to each batch's mean reward
entropy: 0.05  # the weight of an entropy bonus, in standard deviations of reward - baseline
initial_price: 1.0  # the first policy's median
initial_scale: 0.5  # the standard deviation of the log price
least_scale: 0.1  # its floor
