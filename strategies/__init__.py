"""The coordinator's half of each method.

The three Flower strategies serve any Flower app, and the recipes' methods (`anofed`, `classifier`,
`clusters`) run on them. `cohort/` asks the sites and sums their answers, and `trees/` grows trees.
"""

from typing import TYPE_CHECKING

from ..common.lazy import lazy_names

if TYPE_CHECKING:
    from .clustered_fedavg import ClusteredFedAvg
    from .dp_fedavg import DpFedAvg
    from .svdd_fedavg import SvddFedAvg
else:
    __getattr__ = lazy_names(
        __name__, ClusteredFedAvg=".clustered_fedavg", DpFedAvg=".dp_fedavg", SvddFedAvg=".svdd_fedavg"
    )

__all__ = ["ClusteredFedAvg", "DpFedAvg", "SvddFedAvg"]
