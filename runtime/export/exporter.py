"""Write a finished run's model as ONNX, and a model card beside it."""

import sys
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from ...common.errors import InputError
from ...common.files import make_folder, write_atomic
from ...common.settings import first_values
from ...server.run_folder import RunFolder
from ..bases.classifier import OWN_CLUSTER
from ..recipe import FindRecipe


@dataclass(frozen=True)
class Exported:
    """The two files, and what their maker should know."""

    model: Path
    card: Path
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Exporter:
    """Opens the runs of any recipe that `get_recipe` knows."""

    get_recipe: FindRecipe

    def export(self, run: Path | str, out: Path | str, *, cluster: int = 0) -> Exported:
        """Write `out`, which ends in `.onnx`, and a card of the same name that ends in `.card.html`.

        Args:
            cluster: Export this cluster's model, from 1, in place of the global one.
        """
        folder, out = RunFolder(Path(run)), Path(out)
        if out.suffix.lower() != ".onnx" or out.is_dir():
            raise InputError(f"--out {out}: give the name of a file that ends in .onnx.")
        model = folder.load_model()
        recipe = self.get_recipe(model.recipe)
        settings = recipe.with_reading(first_values(recipe.settings) | model.settings, [])
        clusters = len(model.arrays.get("clusters", ()))
        # A site is handed one model of a run with clusters.
        own = int(model.arrays.get(OWN_CLUSTER, 0))
        if not 0 <= cluster <= clusters and cluster != own:
            has = f"the clusters 1 to {clusters}" if clusters else "one model, and no clusters to choose from"
            raise InputError(f"--cluster {cluster}: {run} has {has}.")
        if not (find_spec("onnx") and find_spec("onnxruntime")):
            raise InputError(
                "Exporting needs the export extra: pip install '.[export]'."
                + " Its ONNX Runtime has no wheel for Python 3.15." * (sys.version_info >= (3, 15))
            )
        from ...reports.card.page import model_card
        from .onnx_file import Source, onnx_file

        content, sheet = onnx_file(Source(folder.path, model, recipe, settings, 0 if own else cluster, own))
        results = folder.load_results() if (folder.path / "results.json").exists() else None
        local = {*recipe.reading.model_fields, *recipe.own_settings()}
        card = model_card(content, sheet, model, results, cluster=cluster or own, local=local)
        done = Exported(
            out,
            out.with_suffix(".card.html"),
            (
                *["This model was trained on synthetic data."] * model.synthetic,
                *[f"{run}: has no results.json, so the card has no figures."] * (results is None),
                *[f"This is the global model. For a cluster's, give --cluster, from 1 to {clusters}."]
                * (clusters > 0 and not cluster),
                *filter(None, [sheet.row_note]),
            ),
        )
        make_folder(out.parent, private=False)
        write_atomic(done.card, card)
        write_atomic(out, content)
        return done
