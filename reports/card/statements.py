"""What a model card says in words of the data, the privacy and the limits."""

from ...common.figures.calibration import Calibrator
from ...common.metrics import TEST
from ...server.results import Results
from ...server.run_folder import StoredModel

_SIZES = ("People known by an id at the sites", "Training records", "Validation records")


def data_facts(results: Results, cluster: int) -> dict[str, str]:
    """Totals over the sites, which are not named."""
    sites = [site.data for site in results.sites]
    about = "about " * bool(results.privacy())
    people, test = sum(site.subjects for site in sites), results.scores[TEST].figures
    tested = test.get("people") if not test.get("unknown_people") else None
    facts = {
        "Sites": f"{len(sites):,}" + f"; {len(results.left_out):,} more left out" * bool(results.left_out),
        "Sites in this cluster": f"{_members(results, cluster):,}" if cluster else "",
        "People known by an id at the sites": f"{about}{people:,}"
        if people
        else "withheld"
        if about
        else "none",
        "Training records": f"{about}{sum(site.train for site in sites):,}",
        "Validation records": f"{about}{sum(site.validation for site in sites):,}",
        "Test records": f"{test['n']:,}" + (f", of {tested:,} people" if tested and tested > 1 else ""),
        "Finished": results.finished[:10],
    }
    if results.shares_noise():
        withheld = ("People known by an id at the sites", "Training records", "Validation records")
        facts |= dict.fromkeys(withheld, "withheld")
    if results.settings.get("noise") == "shared":
        facts |= dict.fromkeys(_SIZES, "withheld")
    return {name: value for name, value in facts.items() if value}


def privacy(model: StoredModel, results: Results | None, cluster: int) -> list[str]:
    """What protects the people behind the model, and what does not."""
    spent, said = results and results.privacy(), []
    if results and spent:
        said.append(
            f"This run used differential privacy, with \u03b5 = {spent['epsilon']:.3g} and \u03b4 = "
            f"{spent['delta']:g} for one {spent['unit']}, at the least protected site."
            + " A person with several records is protected less."
            * (spent["unit"] == "record")
        )
        if results.shares_noise():
            said.append(
                "The sites shared the noise, so this holds only if enough of them were real and honest."
            )
        if model.settings.get("noise") == "shared":
            said.append(
                "The sites shared the noise, so the guarantee holds only if each sum had as many real and "
                "honest sites as the run assumed."
            )
        if results.runtime == "local":
            said.append("It was simulated with noise drawn from the seed, so this model is not protected.")
        said.append(
            "Outside the guarantee: the names of the features and classes, any earlier model that the run "
            "began from, and a simulation's test figures."
        )
    elif model.settings.get("epsilon") is not None:
        said.append("The run asked for differential privacy. What the sites spent is not stored here.")
    else:
        said.append(
            "There was no differential privacy. The model can reveal something of the people whose records "
            "trained it, such as whether one took part. Pass it on only as the sites have agreed."
        )
    if results and results.masked:
        said.append("Masking hid each site's share from the coordinator. It does not protect the model.")
    if "shares" in model.arrays:
        said.append(
            "Each leaf of a tree holds the shares of the classes among its training records. They may be as "
            f"few as {model.settings.get('min_leaf', 1)}, and all one person's."
        )
    if results and cluster and _members(results, cluster) < 3:
        said.append("So few sites trained this cluster's model that it can show what one of them holds.")
    return [*said, "The file and this card hold no record, and name no site."]


def limits(model: StoredModel, results: Results | None) -> list[str]:
    """Where the model should not be trusted."""
    said = [
        "This is research software, not a medical device. Do not use it to diagnose or treat anyone.",
        "The figures are those of one run, on data like the training data. Test it on your own people and "
        "devices first. PPV, NPV and probabilities change with how common each class is.",
        "Nothing is known of how it does by age, sex or any other subgroup.",
        "The file answers whatever it is given. It neither converts units nor warns of values unlike its "
        "training data, as vitalfed does. Nor does it compute features from a recording.",
    ]
    if model.calibrator is None:
        said.append("The score is not a calibrated probability.")
    elif model.calibrator == Calibrator():
        said.append("The probability is the regression's own score. It was not calibrated afterwards.")
    else:
        said.append("The probability was calibrated on validation records. The prediction follows the score.")
    if model.settings.get("pool_by_person"):
        said.append("It was trained and tested on the mean of each person's rows. Give it such means.")
    if model.settings.get("site_intercepts"):
        said.append("Each site had its own intercept in training. The file has one for all.")
    if results and (count := len(results.warnings)):
        said.append(
            f"The run's report has {count:,} warning{'s' * (count != 1)}, which may name sites and files. "
            "Ask whoever gave you this card."
        )
    return said


def _members(results: Results, cluster: int) -> int:
    return sum(site.cluster == cluster for site in results.sites)
