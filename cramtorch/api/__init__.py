"""The public functions that read a store: `evaluate`, and `load_policy` and `export_policy`."""
