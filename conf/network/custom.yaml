# Your nn.Module, from contexts to features (rows, width), then dense layers.
name: custom
hidden: [64]  # the width of each dense layer
target: null  # such as my_module.MyNet
kwargs: {}  # add one with +network.kwargs.width=32
