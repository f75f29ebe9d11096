"""Ask the sites of a run for their profiles and compare them, as far as the run's privacy allows."""

from collections.abc import Mapping

from ...datasets.summaries import SummaryKind, summary_names
from ...protocol.general import Description
from ...protocol.run_settings import Job
from ...protocol.study.profile import LEAST_COMPARED, SumUp
from ...strategies.cohort.cohort import Cohort
from ...strategies.cohort.quorum import listed
from ..results import SiteWarning
from . import names, values

OLD_AGENT = "its agent is too old to send a profile"
_UNSEEN = "Other units, a constant column or an inverted label"


def kind_of(sites: Mapping[str, Description]) -> SummaryKind:
    """What the sites' profiles describe."""
    return next((data.summary for data in sites.values() if data.summary), "")


def hidden_note(job: Job) -> str:
    """What masking or differential privacy keeps from the comparison; empty with neither."""
    if not (job.masked or job.private):
        return ""
    cause = "masking" if job.masked else "differential privacy"
    return (
        f"Under {cause}, the sites were compared only by the names of their columns, labels and levels. "
        f"{_UNSEEN} at a site would go unnoticed."
    )


def small_note(sites: Mapping[str, Description]) -> list[str]:
    """Which sites are too small to be compared, if any."""
    small = [site for site, data in sites.items() if not names.is_group(data)]
    where = (
        "No site has" if len(small) == len(sites) else f"{listed(small)} {'have' if small[1:] else 'has'} not"
    )
    return [
        f"{where} the {LEAST_COMPARED} people that it takes to compare a site's values with the others'. "
        f"{_UNSEEN} there would go unnoticed."
    ] * (len(sites) > 1 and bool(small))


def compare(cohort: Cohort, sites: Mapping[str, Description]) -> tuple[list[SiteWarning], list[str]]:
    """Warnings, and notes on what was not compared. A site that fails to answer stays in the run."""
    job, kind = cohort.job, kind_of(sites)
    if len(sites) < 2:
        return [], []
    warnings, columns = names.doubts(names.in_one_spelling(sites)), summary_names(kind, job.features)
    if note := hidden_note(job):
        return warnings, [note]
    groups = [site for site, data in sites.items() if names.is_group(data)]
    faults = {site: OLD_AGENT for site in groups if not sites[site].summary}
    if columns and len(asked := [site for site in groups if site not in faults]) > 1:
        request = SumUp(columns=len(columns), classes=len(job.classes), traits=True)
        profiles, failed = cohort.only(asked).try_ask(request)
        warnings += values.doubts(profiles, columns, kind)
        faults |= failed
    reasons: dict[str, list[str]] = {}
    for site, reason in faults.items():
        reasons.setdefault(reason, []).append(site)
    notes = [f"The values at {listed(own)} were not compared: {why}." for why, own in reasons.items()]
    return warnings, notes + small_note(sites)
