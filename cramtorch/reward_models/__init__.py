"""Models that predict each row's rewards from earlier rows, and the features that they read."""
