"""A host of a vertical run: it sums encrypted gradients over its own columns, and keeps its thresholds."""

from pathlib import Path

import numpy as np
from gmpy2 import mpz

from ...common.errors import InputError, PayloadError, RefusalError
from ...common.files import make_folder, read_json, write_json
from ...datasets.records import Records
from ...models.boosting import Columns, sends_left, smaller
from ...privacy.intersection import Blinder, points_of
from ...privacy.paillier import PublicKey
from ...protocol.general import Describe, Description
from ...protocol.secureboost import Blinded, Intersect, Keep, Kept, Route, Routed, Work, Worked
from ...protocol.settings.secureboost import BoostSettings
from .trainer import Handlers, SiteHalf

_FORMAT = 1


class Host(SiteHalf):
    """Its labels, if it has any, are never read. Its columns are known to the guest only by number."""

    describes_individuals = True

    def __init__(self, site: str, records: Records, settings: BoostSettings) -> None:
        self.site, self._records, self._bins = site, records, settings.bins
        self._places = {key: place for place, key in enumerate(records.ids.tolist())}
        self._columns: tuple[tuple[str, ...], Columns] | None = None
        self._key: PublicKey | None = None

    def handlers(self) -> Handlers:
        return {
            Describe: self.describe,
            Intersect: self.intersect,
            Work: self.work,
            Keep: self.keep,
            Route: self.route,
        }

    def describe(self, request: Describe) -> Description:
        """How many records and columns it has."""
        records = self._records
        return Description(
            train=len(records),
            validation=0,
            test=0,
            unlabelled=len(records),
            subjects=0,
            skipped=len(records.skipped),
            split="records",
            synthetic=records.synthetic,
            classes=(),
            features=(),
            width=records.x.shape[1],
        )

    def intersect(self, request: Intersect) -> Blinded:
        """Its own points are sorted, so that their order says nothing."""
        blinder = Blinder()
        return Blinded(
            guests=b"".join(blinder.again(points_of(request.points))),
            own=b"".join(sorted(blinder.blind(self._places))),
        )

    def work(self, request: Work) -> Worked:
        """Make the splits that it owns, and sum the histograms."""
        columns, left, nodes = self._training(request.ids), np.zeros(request.rows.shape, bool), []
        for task, (rows, split, wanted) in enumerate(
            zip(request.rows, request.splits, request.wanted, strict=True)
        ):
            if split[0] >= 0:
                left[task] = rows & columns.goes_left(split)
            if wanted:
                nodes.append(smaller(rows, left[task]) if split[0] >= 0 else rows)
        if request.modulus:
            return Worked(left=left, sums=self._encrypted(request, columns, nodes))
        packed = np.frombuffer(request.gradients, "<i8")
        return Worked(
            left=left,
            sums=b"".join(
                columns.histogram(rows, request.columns, packed).astype("<i8").tobytes() for rows in nodes
            ),
        )

    def _encrypted(self, request: Work, columns: Columns, nodes: list[np.ndarray]) -> bytes:
        modulus = int.from_bytes(request.modulus)
        if self._key is None or self._key.n != modulus:
            self._key = PublicKey(modulus)
        key, sums = self._key, []
        ciphertexts, square = key.from_bytes(request.gradients), key.square
        for rows in nodes:
            own = [ciphertexts[row] for row in np.flatnonzero(rows)]
            for bins in columns.bins[np.ix_(request.columns, rows)].tolist():
                histogram = [mpz(1)] * columns.size
                for place, ciphertext in zip(bins, own, strict=True):
                    histogram[place] = histogram[place] * ciphertext % square
                sums += histogram
        return key.to_bytes(key.pack(sums, request.bits))

    def keep(self, request: Keep) -> Kept:
        """Store its part of a model: each split's column name, threshold and side for missing values."""
        cuts, path = (
            self._training(request.ids).cuts.clip(max=np.finfo(np.float32).max),
            self._part(request.model_id),
        )
        if path.exists():
            return Kept(splits=len(self._splits(request.model_id)))
        names = self._records.features
        splits = [
            [names[column], float(cuts[column, last]), bool(missing)]
            for column, last, missing in request.splits
        ]
        make_folder(path.parent)
        write_json(path, {"format": _FORMAT, "splits": splits}, private=True)
        return Kept(splits=len(splits))

    def route(self, request: Route) -> Routed:
        """Answer only for stored splits, and only for the records asked about."""
        splits, x = self._splits(request.model_id), self._rows(request.ids)
        columns = {name: place for place, name in enumerate(self._records.features)}
        if any(name not in columns for name, _, _ in splits):
            raise RefusalError("its data lacks a column that its part of the model uses")
        left = np.zeros(request.rows.shape, bool)
        for question, place in enumerate(request.splits):
            name, threshold, missing_left = splits[place]
            left[question] = request.rows[question] & sends_left(x[:, columns[name]], threshold, missing_left)
        return Routed(left=left)

    def _splits(self, model_id: str) -> list[tuple[str, float, bool]]:
        try:
            return list(read_json(self._part(model_id), newest=_FORMAT)["splits"])
        except InputError as error:
            raise RefusalError(
                "its part of this model is not in its state folder; give it the same --state"
            ) from error

    def _part(self, model_id: str) -> Path:
        if self.state is None:
            raise RefusalError("it has no state folder for its part of the model")
        return self.state / "models" / f"{model_id}.json"

    def _rows(self, ids: tuple[str, ...]) -> np.ndarray:
        try:
            return self._records.x[[self._places[key] for key in ids]]
        except KeyError:
            raise PayloadError("it was asked about a record that it does not have") from None

    def _training(self, ids: tuple[str, ...]) -> Columns:
        if self._columns is None or self._columns[0] != ids:
            self._columns = ids, Columns(self._rows(ids), self._bins)
        return self._columns[1]
