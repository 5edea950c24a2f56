# A network trained by replay; takes the best prediction.
name: neural_greedy
learning_rate: 0.003
weight_decay: 1.0  # decoupled, as in AdamW
gradient_steps: 8  # after each batch
replay_size: 64  # rows in each gradient step
