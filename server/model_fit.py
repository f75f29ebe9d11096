"""Whether the sites' data fits a model that was trained earlier."""

from ..common.errors import DisagreementError
from ..datasets.records import LEVEL_MARK, spelled_as, task_of
from ..protocol.general import Description
from ..strategies.cohort.quorum import listed
from .run_folder import StoredModel


def check_fit(model: StoredModel, sites: dict[str, Description]) -> list[str]:
    """Notes on what the model cannot use.

    Raises:
        DisagreementError: A site has a label that the model lacks, or lacks one of its features.
    """
    problems, notes = [], []
    lacking: dict[str, list[str]] = {}
    for site, data in sites.items():
        if unknown := [name for name in data.classes if name not in model.classes]:
            problems.append(
                f"{site} has the labels {listed(unknown)}, and the model knows only {listed(model.classes)}. "
                "The site must write its labels as the model does."
            )
        features = spelled_as(data.features, model.features)
        own = {name.partition(LEVEL_MARK)[0] for name in features}
        needed = dict.fromkeys(name.partition(LEVEL_MARK)[0] for name in model.features)
        if absent := [name for name in needed if name not in own and not task_of(name)]:
            lacking.setdefault(listed(absent), []).append(site)
        elif extra := [name for name in features if name not in model.features]:
            notes.append(f"The model has no place for {listed(extra)} at {site}.")
    problems += [
        f"{listed(own)} lack{'s' * (len(own) == 1)} the model's features {names}. A model needs all of its "
        "features, so the run's `columns` and `exclude` must keep them. If they do, see `vitalfed data "
        "check` there."
        for names, own in lacking.items()
    ]
    if problems:
        raise DisagreementError("\n".join(problems))
    return notes
