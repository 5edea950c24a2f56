# A network with an upper confidence bound from its gradients.
name: neural_ucb
learning_rate: 0.003
weight_decay: 1.0  # decoupled, as in AdamW
gradient_steps: 8  # after each batch
replay_size: 64  # rows in each gradient step
ridge: 1.0
scale: 0.1  # times the standard deviation
