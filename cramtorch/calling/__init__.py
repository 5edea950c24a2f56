"""Calling a policy module: the same way when it acts, is evaluated and is loaded."""
