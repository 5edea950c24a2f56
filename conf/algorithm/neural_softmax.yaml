# A network trained by replay; a softmax of its predictions.
name: neural_softmax
learning_rate: 0.003
weight_decay: 1.0  # decoupled, as in AdamW
gradient_steps: 8  # after each batch
replay_size: 64  # rows in each gradient step
temperature: 0.1  # in standard deviations of the rewards
