# Networks trained on bootstrap samples; each votes for its best arm.
name: neural_ensemble
learning_rate: 0.003
weight_decay: 1.0  # decoupled, as in AdamW
gradient_steps: 8  # after each batch
replay_size: 64  # rows in each gradient step
members: 5
keep: 0.8  # the chance that a member learns from a row
