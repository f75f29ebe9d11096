"""Ask the sites for their summaries. Disagreements are noted, and stop nothing."""

import numpy as np
from flwr.serverapp import Grid

from ...datasets.columns.names import find_name
from ...datasets.summaries import summary_names
from ...privacy.site_map import pairs
from ...protocol.general import Description
from ...protocol.private import Account
from ...protocol.run_settings import Job
from ...protocol.study.profile import SumUp
from ...strategies.cohort.quorum import listed
from ...strategies.cohort.sums import total
from ..agreement import declares_classes, joint_terms, name_notes
from ..comparison import check, names, values
from ..coordinator import Coordinator
from ..journal import Roster
from ..results import SiteWarning
from . import noisy
from .cohort import CohortDescription, Summary

_UNITS = {"beats": "a beat", "days": "a day", "windows": "a window of movement"}
_EXACT = (
    "A site sends no sums of a column of which it has under 3 values. A site whose policy sets min_people "
    "leaves out smaller classes, and counts a rare value or level as the commonest."
)
_NO_LABELS = (
    "No site has named a class, so labels were neither counted nor compared. If a column holds them, give "
    "the run --set label_column=COLUMN"
)
_OR_RARE = "; if few people have each, declare them with --set classes=A,B"
_MASKED = "Masking hides all but the size of each site, so the table has only the sums over all of them."
_NOISY = (
    "Every number has noise, so counts do not add up exactly. Values far from most others are clipped, which "
    "draws means and spreads inwards. "
    "The noise beside a mean is twice its deviation, and a dash is a figure that the noise drowns."
)
_UNSEEN_IN_NOISE = (
    "Under differential privacy, only names and fivefold differences in scale were compared. A smaller "
    "difference in units, a constant column or an inverted label at a site would go unnoticed."
)


def survey(coordinator: Coordinator, grid: Grid) -> CohortDescription:
    """Describe the sites that come to a coordinator whose job `describes`."""
    cohort, roster = coordinator.convene(grid, _roster)
    job, sites, kind = roster.job, roster.sites, check.kind_of(roster.sites)
    coordinator.progress.stage("Sites are summing up their data")
    columns, warnings = summary_names(kind, job.features), names.doubts(sites)
    notes = [f"A record is {_UNITS[kind]}."] if kind in _UNITS else []
    if nameless := [site for site, data in sites.items() if not (data.subjects or job.private)]:
        notes.append(f"The records at {listed(nameless)} name no people, so those cannot be counted.")
    if kind == "features" and not job.classes and job.settings.get("label_column", "auto") == "auto":
        reason = f"{_NO_LABELS}{_OR_RARE * (not declares_classes(job))}."
        warnings.append(SiteWarning(sites=list(sites), reason=reason))
    request = SumUp(columns=len(columns), classes=len(job.classes))
    by_site: dict[str, Summary] = {}
    if job.private:
        overall, by_site = noisy.noisy_summaries(cohort, columns)
        warnings += noisy.doubts(by_site, columns)
    elif job.masked:
        overall = Summary.of(**{name: np.asarray(own) for name, own in total(cohort, request).items()})
    else:
        compared = sum(map(names.is_group, sites.values())) > 1
        profiles = cohort.ask(request.model_copy(update={"traits": compared}))
        by_site = {site: Summary.of(own.labels, own.moments) for site, own in profiles.items()}
        overall = Summary.of(
            np.sum([own.labels for own in profiles.values()], axis=0),
            np.sum([own.moments for own in profiles.values()], axis=0),
        )
        warnings += values.doubts(profiles, columns, kind)
    absent = cohort.attendance.absent | cohort.attendance.spent
    notes.append(_NOISY if job.private else _EXACT)
    if job.masked:
        notes.append(_MASKED)
        unchecked = [check.hidden_note(job)]
    else:
        unchecked = [_UNSEEN_IN_NOISE] if job.private else check.small_note(sites)
    return CohortDescription(
        recipe=job.recipe,
        classes=job.classes,
        columns=columns,
        sites={site: data for site, data in sites.items() if site in by_site or site not in absent},
        overall=overall,
        by_site=by_site,
        conflicts=names.conflicts(sites),
        warnings=warnings,
        unchecked=unchecked,
        notes=notes + roster.notes,
        left_out=roster.left_out | {site: why for site, why in absent.items() if site not in by_site},
        spending=cohort.try_ask(Account())[0] if job.private else {},
        masked=job.masked,
        noisy=job.private,
        is_table=kind == "features",
        shares_noise=job.shares_noise,
        units={
            columns[place]: unit
            for name, unit in pairs(tuple(job.settings.get("units", ())))
            if (place := find_name(columns, name)) is not None
        },
    )


def _roster(job: Job, sites: dict[str, Description]) -> Roster:
    sites = names.in_one_spelling(sites)
    job = job.model_copy(update=joint_terms(sites, str(job.settings.get("ill_class", ""))))
    return Roster(job=job, sites=sites, notes=name_notes(sites, job))
