"""A site's own copy of a model that it helped to train."""

import logging
import re
import shlex
from pathlib import Path
from typing import Any

from ..common.figures.calibration import Calibrator
from ..common.files import make_folder
from ..protocol.run_settings import Job, RunSettings
from ..protocol.study.handover import KeepModel
from ..server.run_folder import RunFolder, StoredModel
from .recipe import Recipe

log = logging.getLogger(__name__)

# In a site's state folder.
MODELS = "models"


def home_of(run: Path) -> Path | None:
    """The state folder that holds a model, if this is a site's own copy."""
    models = run.resolve().parent
    return models.parent if models.name == MODELS else None


def keep(
    state: Path, recipe: Recipe[Any], settings: RunSettings, job: Job, request: KeepModel, *, name: str
) -> None:
    """Store the model under the run's id or, if that is no plain word, under `name`."""
    plain = re.fullmatch("[0-9a-f]{8,64}", job.run)
    folder = state / MODELS / (job.run if plain else name)
    make_folder(folder.parent)
    make_folder(folder)
    values = recipe.as_run(settings, request.model).model_dump(mode="json")
    calibrator = Calibrator(*request.calibrator) if request.calibrator else None
    RunFolder(folder).save_model(
        StoredModel(
            recipe.name, values, job.classes, job.features, request.synthetic, request.model, calibrator
        )
    )
    log.info("The run's model is stored. To use it: vitalfed predict %s FILE", shlex.quote(str(folder)))
