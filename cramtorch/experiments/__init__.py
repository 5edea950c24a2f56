"""One run of a built-in bandit, or many at once."""
