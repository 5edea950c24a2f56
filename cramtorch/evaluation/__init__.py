"""The batched evaluator: runs checkpoints on rows and feeds the estimators."""
