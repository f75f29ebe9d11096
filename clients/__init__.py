"""The site.

`agent/` is its process, `trainers/` its half of each method, and `features/` what it computes once.
The names here give any Flower ClientApp the site's half of `SvddFedAvg` and `DpFedAvg`.
"""

from typing import TYPE_CHECKING

from ..common.lazy import lazy_names

if TYPE_CHECKING:
    from .dp_fedavg import train_privately
    from .svdd_fedavg import ErrorVectors, serve_svdd, svdd_scores
else:
    __getattr__ = lazy_names(
        __name__,
        ErrorVectors=".svdd_fedavg",
        serve_svdd=".svdd_fedavg",
        svdd_scores=".svdd_fedavg",
        train_privately=".dp_fedavg",
    )

__all__ = ["ErrorVectors", "serve_svdd", "svdd_scores", "train_privately"]
