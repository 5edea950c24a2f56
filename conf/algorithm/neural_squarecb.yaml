# A network trained by replay; inverse gap weighting.
name: neural_squarecb
learning_rate: 0.003
weight_decay: 1.0  # decoupled, as in AdamW
gradient_steps: 8  # after each batch
replay_size: 64  # rows in each gradient step
gamma: 10.0  # after n rows, gaps are weighted by gamma * n^exponent
exponent: 0.5
