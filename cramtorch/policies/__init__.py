"""Built-in policies: a reward model, an exploration rule and a clipping schedule, composed."""
