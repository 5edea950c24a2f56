"""Classification as a bandit: rows are drawn with replacement, and the right class pays 1."""

import numpy as np
import torch

from cramtorch.datasets.base import DatasetSummary, Population


class Classification(Population):
    """A table of labelled rows.

    Args:
        features: (rows, *context_shape), encoded and scaled.
        labels: (rows,) classes numbered from 0.
    """

    def __init__(self, summary: DatasetSummary, features: np.ndarray, labels: np.ndarray, noise: float = 1.0) -> None:
        means = torch.zeros(len(labels), len(summary.arm_names), dtype=torch.float64)
        means.scatter_(1, torch.tensor(labels, dtype=torch.int64).unsqueeze(1), 1.0)
        super().__init__(summary, torch.tensor(features, dtype=torch.float32).contiguous(), means, noise)


def load_bundled(name: str, noise: float = 1.0) -> Classification:
    """scikit-learn's `digits` (8×8 images, as 64 pixels), `wine` or `breast_cancer`, with standardised features."""
    from sklearn import datasets, preprocessing

    data = getattr(datasets, f"load_{name}")()
    n_rows, n_features = data.data.shape
    arm_names = tuple(map(str, data.target_names))
    summary = DatasetSummary(name, n_rows, n_features, len(arm_names), arm_names)
    # Pixels share one scale: standardising each would blow up the corners, which are almost always blank.
    centred = data.data - data.data.mean(0)
    features = centred / centred.std() if name == "digits" else preprocessing.scale(data.data)
    return Classification(summary, features, data.target, noise)
