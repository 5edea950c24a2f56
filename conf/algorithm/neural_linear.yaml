# Thompson sampling on the last hidden layer of a network.
name: neural_linear
learning_rate: 0.003
weight_decay: 1.0  # decoupled, as in AdamW
gradient_steps: 8  # after each batch
replay_size: 64  # rows in each gradient step
ridge: 10.0
prior_shape: 6.0  # of the inverse gamma prior on the noise variance
scale: 1.0  # times the posterior standard deviation
