# Convolutions, then dense layers. For images, flattened square ones included.
name: cnn
hidden: [64]  # the width of each dense layer
channels: [16]  # of each 3x3 convolution, of stride 2
