"""Make sure, before round 1, that all sites mean the same by their data."""

from typing import Any

from ..common.errors import DisagreementError, RunError
from ..datasets.columns.classes import class_name, order_classes, with_ill_second
from ..datasets.columns.options import OTHER_LEVEL
from ..datasets.formats.text.headers import name_key
from ..datasets.records import LEVEL_MARK
from ..protocol.general import Description
from ..protocol.run_settings import Job
from ..strategies.cohort.quorum import listed
from .comparison.names import conflicts, in_one_spelling

_DECLARE_CLASSES = "Declare the study's classes with --set classes=A,B."


def agree(
    sites: dict[str, Description], ill_class: str = "", *, label_column: str = "", declared: bool = False
) -> dict[str, Any]:
    """The `classes`, `features`, `width` and `largest` of the run's job, given those two of its settings.

    Args:
        declared: Whether the settings state the classes.

    Raises:
        DisagreementError: With every conflict among the sites.
    """
    sites = in_one_spelling(sites)
    if found := conflicts(sites):
        raise DisagreementError("\n".join(map(str, found)))
    terms = joint_terms(sites, ill_class)
    classes, features = terms["classes"], terms["features"]
    widths = {len(features) if data.width == len(data.features) else data.width for data in sites.values()}
    if len(widths) > 1:
        raise DisagreementError(
            f"The sites' records have different sizes: {', '.join(map(str, sorted(widths)))}."
        )
    if len(classes) < 2:
        mend = " If a column holds the labels, give the run --set label_column=COLUMN."
        rare = f" A site names a class only if enough of its people hold it. {_DECLARE_CLASSES}"
        raise RunError(
            f"The sites have {'one class' if classes else 'no class'} between them, and training needs two."
            f"{mend * (label_column == 'auto')}{rare * (not declared)}"
        )
    if ill_class and len(classes) == 2 and class_name(classes[1]) != class_name(ill_class):
        raise DisagreementError(
            f"ill_class={ill_class} is neither of the sites' classes, {listed(list(classes))}."
        )
    return terms


def joint_terms(sites: dict[str, Description], ill_class: str = "") -> dict[str, Any]:
    """The same from all that any of the sites has, whether or not they agree.

    The classes are the sites' own list if they all have the same, or else in the standard order.
    """
    lists = {data.classes for data in sites.values()}
    classes = lists.pop() if len(lists) == 1 else order_classes({name for names in lists for name in names})
    features = tuple(dict.fromkeys(name for data in sites.values() for name in data.features))
    return {
        "classes": with_ill_second(classes, ill_class),
        "features": features,
        "width": max(
            len(features) if own.width == len(own.features) else own.width for own in sites.values()
        ),
        "largest": max(data.records for data in sites.values()),
    }


def class_notes(sites: dict[str, Description], classes: tuple[str, ...]) -> list[str]:
    """Name the classes that some sites lack, which may be a label spelled in two ways.

    Sites that each have one class of two are usual, since a site may be one person.
    """
    if len(classes) == 2:
        return []
    lacking = {name: [site for site, data in sites.items() if name not in data.classes] for name in classes}
    return [f"The label '{name}' is not known at {listed(own)}." for name, own in lacking.items() if own]


def declares_classes(job: Job) -> bool:
    """Whether the run states its classes, so that no site keeps one back for being rare."""
    return bool(job.settings.get("classes"))


def name_notes(sites: dict[str, Description], job: Job) -> list[str]:
    """Say where the sites have kept back names, or may have, and how to do without that."""
    notes = []
    rare = [site for site, data in sites.items() if data.rare_labels]
    if rare and declares_classes(job):
        notes.append(f"No labels of the declared classes were found at {listed(rare)}.")
    elif rare:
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
