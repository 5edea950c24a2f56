"""The value of a contextual bandit's learned policy, from the data it learned on."""
