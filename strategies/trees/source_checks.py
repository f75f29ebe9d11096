"""How much a record's source gives away about its label."""

import numpy as np

# Of the balanced accuracy that a guess from the source reaches, and of the chance of that without a link.
_LEAST_UAR, _MOST_CHANCE = 0.55, 0.01


def source_guess(y: np.ndarray, homes: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Scores for records of `sources`, from how often those of `homes` are positive."""
    rates = {name: y[homes == name].mean() for name in np.unique(homes).tolist()}
    rate = np.array([rates.get(name, y.mean()) for name in sources.tolist()])
    return np.asarray(rate / (rate + y.mean()))


def source_warning(y: np.ndarray, sources: np.ndarray, ill: str) -> str | None:
    """What to say if the source predicts which records are positive, beyond chance."""
    from scipy.stats import chi2_contingency

    names, home = np.unique(sources, return_inverse=True)
    counts = np.stack([np.bincount(home[side], minlength=len(names)) for side in (~y, y)])
    if len(names) < 2 or not counts.sum(axis=1).all():
        return None
    uar = (counts / counts.sum(axis=1, keepdims=True)).max(axis=0).sum() / 2
    if uar < _LEAST_UAR or chi2_contingency(counts).pvalue > _MOST_CHANCE:
        return None
    rates = counts[1] / counts.sum(axis=0)
    return (
        f"The source predicts the label: by itself it reaches a UAR of {uar:.2f}, since {rates.min():.0%} of "
        f"'{names[rates.argmin()]}' and {rates.max():.0%} of '{names[rates.argmax()]}' are labelled {ill}. "
        "A figure over several sources can reward recognising the device, so go by those within a source."
    )
