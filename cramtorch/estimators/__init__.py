"""Estimators and diagnostics: tensors in, numbers out, no I/O."""
