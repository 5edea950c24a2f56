# Dense ReLU layers on the flattened context.
name: mlp
hidden: [64]  # the width of each dense layer
