"""The figures that follow from a confusion matrix."""

import numpy as np

CLASS_RATES = ("sensitivity", "specificity", "ppv", "npv")


def margins(confusion: np.ndarray) -> np.ndarray:
    """(3, classes) the records of each class that are called rightly, that are of it, and called it."""
    return np.stack([np.diagonal(confusion), confusion.sum(axis=1), confusion.sum(axis=0)])


def overall_rates(counts: np.ndarray) -> dict[str, float]:
    """Accuracy, UAR, F1 and MCC from the `margins` of one or more records."""
    right, true, predicted = counts
    total, seen = true.sum(), true > 0
    spread = max((total**2 - predicted @ predicted) * (total**2 - true @ true), 0) ** 0.5
    defined = spread > 1e-9 and seen.sum() > 1 and (predicted > 0).sum() > 1
    return {
        "accuracy": float(right.sum() / total),
        "uar": float((right[seen] / true[seen]).mean()),
        "f1_weighted": float((2 * right * true)[seen] @ (1 / (true + predicted)[seen]) / total),
        "mcc": float((right.sum() * total - true @ predicted) / spread) if defined else 0.0,
    }


def class_ratios(classes: int, label: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The `CLASS_RATES` of one class against the rest, as weights of the flat `margins`: above, below."""
    right, true, predicted, total = np.zeros((4, 3, classes))
    right[0, label] = true[1, label] = predicted[2, label] = total[1] = 1
    cleared = total - true - predicted + right
    ratios = (right, true), (cleared, total - true), (right, predicted), (cleared, total - predicted)
    return {name: (a.ravel(), b.ravel()) for name, (a, b) in zip(CLASS_RATES, ratios, strict=True)}


def class_rates(confusion: np.ndarray, label: int) -> dict[str, float | None]:
    """The `CLASS_RATES` of one class against the rest; None where nothing is counted."""
    counts, least = margins(confusion).ravel(), 1e-9 * confusion.sum()
    return {
        name: float(np.clip(above @ counts / (below @ counts), 0, 1)) if below @ counts > least else None
        for name, (above, below) in class_ratios(len(confusion), label).items()
    }
