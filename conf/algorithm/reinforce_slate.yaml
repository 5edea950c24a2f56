# A Plackett-Luce slate from a network's scores, trained by REINFORCE. For dataset=slates.
name: reinforce_slate
learning_rate: 0.01
weight_decay: 0.0  # decoupled, as in AdamW
baseline_rate: 0.2  # how far the baseline moves to each batch's mean reward
entropy: 0.05  # the weight of an entropy bonus, in standard deviations of reward - baseline
k: 3  # the length of a slate
