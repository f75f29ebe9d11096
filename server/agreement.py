"""Make sure, before round 1, that all sites mean the same by their data."""

from typing import Any

from ..common.errors import RunError
from ..datasets.columns.classes import class_name, order_classes, with_ill_second
from ..datasets.columns.options import OTHER_LEVEL
from ..datasets.formats.text.headers import name_key
from ..datasets.records import LEVEL_MARK
from ..protocol.general import Description
from ..protocol.run_settings import Job
from ..strategies.cohort.quorum import listed

_DECLARE_CLASSES = "Declare the study's classes with --set classes=A,B."


def agree(sites: dict[str, Description], ill_class: str = "") -> dict[str, Any]:
    """The `classes`, `features`, `width` and `largest` of the run's job, given its setting `ill_class`."""
    features = _agreed_features(sites)
    widths = {len(features) if data.width == len(data.features) else data.width for data in sites.values()}
    if len(widths) > 1:
        raise RunError(f"The sites' records have different sizes: {', '.join(map(str, sorted(widths)))}.")
    classes = with_ill_second(_agreed_classes(sites), ill_class)
    if ill_class and len(classes) == 2 and class_name(classes[1]) != class_name(ill_class):
        raise RunError(f"ill_class={ill_class} is neither of the sites' classes, {listed(list(classes))}.")
    largest = max(data.records for data in sites.values())
    return {
        "classes": classes,
        "features": features,
        "width": widths.pop(),
        "largest": largest,
    }


def _agreed_classes(sites: dict[str, Description]) -> tuple[str, ...]:
    """The sites' own list if they all have the same, or else all their classes in the standard order."""
    lists = {data.classes for data in sites.values()}
    classes = lists.pop() if len(lists) == 1 else order_classes({name for names in lists for name in names})
    if len(classes) < 2:
        raise RunError(
            f"The sites have {len(classes)} class between them, and training needs two. A site names a class "
            f"only if enough of its people hold it. {_DECLARE_CLASSES}"
        )
    several = {site: set(data.classes) for site, data in sites.items() if len(data.classes) > 1}
    for site, own in several.items():
        others = set().union(*(names for other, names in several.items() if other != site))
        if others and not own & others:
            raise RunError(
                f"{site} has the labels {listed(sorted(own))}, and the other sites {listed(sorted(others))}. "
                "All sites must write them alike: compare what `vitalfed data check` reads at each."
            )
    return classes


def class_notes(sites: dict[str, Description], classes: tuple[str, ...]) -> list[str]:
    """Name the classes that some sites lack, which may be a label spelled in two ways.

    Sites that each have one class of two are usual, since a site may be one person.
    """
    if len(classes) == 2:
        return []
    lacking = {name: [site for site, data in sites.items() if name not in data.classes] for name in classes}
    return [f"The label '{name}' is not known at {listed(own)}." for name, own in lacking.items() if own]


def name_notes(sites: dict[str, Description], job: Job) -> list[str]:
    """Say where the sites have kept back names, or may have, and how to do without that."""
    notes = []
    if rare := [site for site, data in sites.items() if data.rare_labels]:
        notes.append(
            f"Some labels at {listed(rare)} {'may be' if job.private else 'are'} held by too few people to "
            f"be named. Records of a class that no site named count as unlabelled. {_DECLARE_CLASSES}"
        )
    stated = {name_key(own.partition("=")[0]) for own in job.settings.get("levels", ())}
    ending = LEVEL_MARK + OTHER_LEVEL
    folded = [name.removesuffix(ending) for name in job.features if name.endswith(ending)]
    if folded := [column for column in folded if name_key(column) not in stated]:
        notes.append(
            f"Any values of {listed(folded)} that too few of a site's people hold count as '{OTHER_LEVEL}'. "
            "To keep them apart, declare them with --set levels=COLUMN=A,COLUMN=B."
        )
    return notes


def _agreed_features(sites: dict[str, Description]) -> tuple[str, ...]:
    """The sites' features, if they differ only in their order and in the levels of a category."""
    (first, reference), *others = (
        (site, {name for name in data.features if LEVEL_MARK not in name}) for site, data in sites.items()
    )
    for site, names in others:
        if odd := sorted(names ^ reference):
            raise RunError(
                f"Only one of {first} and {site} has the features {', '.join(map(repr, odd[:10]))}. "
                "All sites need the same: compare what `vitalfed data check` reads at each."
            )
    return tuple(dict.fromkeys(name for data in sites.values() for name in data.features))
