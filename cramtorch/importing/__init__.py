"""Logs and checkpoints made elsewhere, turned into a store."""
