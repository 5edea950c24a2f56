kind: breast_cancer
noise: 1.0
