"""SecureBoost (Cheng et al. 2021) at the guest: one tree over all parties' columns, a level an exchange."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from ...common.errors import RunError
from ...models.boosting import Columns, Packing, Trees, best_split, leaf_value, smaller
from ...privacy.paillier import PrivateKey
from ...protocol.secureboost import Work, Worked
from ...protocol.settings.secureboost import BoostSettings
from ..cohort.cohort import Cohort

_NO_SPLIT = np.array([-1, 0, 0])


@dataclass
class _Task:
    """A node to split, or to sum as it is, and each party's histogram of it or of its smaller child."""

    node: int
    rows: np.ndarray
    owner: int = -1
    split: np.ndarray = field(default_factory=_NO_SPLIT.copy)
    left: np.ndarray | None = None
    sums: dict[int, np.ndarray] = field(default_factory=dict)


class Grower:
    """Grows trees on the records `ids`. Party 0 is the guest, and the hosts follow in the cohort's order.

    All parties' features are numbered end to end.

    Args:
        x: The guest's own (records, columns).
        widths: How many columns each host has.

    Attributes:
        grown: What `grow` gave before a run was resumed. It gives these again first, asking nobody.
    """

    def __init__(
        self, cohort: Cohort, ids: tuple[str, ...], x: np.ndarray, widths: list[int], settings: BoostSettings
    ) -> None:
        self.cohort, self.ids, self.hosts = cohort, ids, list(cohort.members.values())
        self.grown: deque[tuple[Trees, np.ndarray]] = deque()
        self.own = Columns(x, settings.bins)
        self.starts = np.cumsum([0, x.shape[1], *widths])
        self._depth, self._packing = settings.depth, Packing(len(ids))
        self._key = PrivateKey(settings.key_bits) if settings.encryption == "paillier" and widths else None

    def grow(
        self, gradients: np.ndarray, hessians: np.ndarray, features: np.ndarray, rate: float
    ) -> tuple[Trees, np.ndarray]:
        """One tree on the rising `features`, with leaves times `rate`, and what it adds to each record."""
        if self.grown:
            return self.grown.popleft()
        parties, columns = self.owners(features)
        tree, added, root = (
            Trees.bare(self._depth),
            np.zeros(len(self.ids)),
            self._root(gradients, hessians, features),
        )
        level = [(0, root.rows, self._stacked(root))]
        for depth in range(self._depth + 1):
            tasks, parents = [], []
            for node, rows, histogram in level:
                gradient, tree.cover[0, node] = self._packing.unpack(self._packed[rows].sum())
                added[rows] = tree.value[0, node] = rate * leaf_value(float(gradient), tree.cover[0, node])
                gain, row, last, missing_left = (
                    best_split(histogram, self._packing) if depth < self._depth else (0, 0, 0, False)
                )
                if gain > 1e-6:
                    tasks.append(
                        _Task(node, rows, int(parties[row]), np.array([columns[row], last, missing_left]))
                    )
                    tree.party[0, node], tree.split[0, node], tree.gain[0, node] = (
                        parties[row],
                        tasks[-1].split,
                        gain,
                    )
                    parents.append(histogram)
            deeper = depth + 1 < self._depth
            self._settle(tasks, sums=deeper)
            level = [
                child
                for task, parent in zip(tasks, parents, strict=True)
                for child in self._children(task, parent, deeper)
            ]
        return tree, added

    def owners(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The party of each feature, and its column there."""
        parties = self.starts.searchsorted(features, "right") - 1
        return parties, features - self.starts[parties]

    def sums(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(features, bins) the sum of `values` from -1 to 1, and the number of records. It asks once."""
        root = self._root(values, np.full(len(values), 0.25), np.arange(self.starts[-1]))
        sums, quarters = self._packing.unpack(self._stacked(root))
        return sums, 4 * quarters

    def sides(self, features: np.ndarray, splits: np.ndarray) -> np.ndarray:
        """(splits, records) who goes left, given each split's last bin and side for missing values."""
        tasks = [
            _Task(0, np.ones(len(self.ids), bool), int(party), np.array([column, *split]))
            for party, column, split in zip(*self.owners(features), splits, strict=True)
        ]
        self._use(np.unique(features))
        self._settle(tasks, sums=False)
        return np.array([task.left for task in tasks])

    def _use(self, features: np.ndarray) -> None:
        parties, columns = self.owners(features)
        self._columns = {party: columns[parties == party] for party in np.unique(parties).tolist()}

    def _root(self, gradients: np.ndarray, hessians: np.ndarray, features: np.ndarray) -> _Task:
        """Encrypt the gradients, and have all parties sum them over all records."""
        self._use(features)
        self._packed = self._packing.pack(gradients, hessians)
        self._gradients = self._packed.astype("<i8").tobytes()
        if self._key:
            self._gradients = self._key.public.to_bytes(self._key.encrypt(self._packed.tolist()))
        root = _Task(0, np.ones(len(self.ids), bool))
        self._settle([root], sums=True)
        return root

    def _children(
        self, task: _Task, parent: np.ndarray, summed: bool
    ) -> list[tuple[int, np.ndarray, np.ndarray]]:
        left = task.rows & task.left
        small = self._stacked(task) if summed else parent
        halves = (
            (small, parent - small) if (smaller(task.rows, left) == left).all() else (parent - small, small)
        )
        return [(2 * task.node + 1, left, halves[0]), (2 * task.node + 2, task.rows & ~left, halves[1])]

    def _stacked(self, task: _Task) -> np.ndarray:
        return np.concatenate([task.sums[party] for party in self._columns])

    def _settle(self, tasks: list[_Task], *, sums: bool) -> None:
        """Learn each split's sides and, if wanted, all histograms.

        A host splits and sums in one exchange. Only another host needs a second one, to hear of that split.
        """
        for task in tasks:
            if task.owner == 0:
                task.left = self.own.goes_left(task.split)
        while asked := {party: due for party in self._columns if party and (due := _due(tasks, party, sums))}:
            answers = self.cohort.ask_each(
                {self.hosts[party - 1]: self._work(party, due, sums) for party, due in asked.items()}
            )
            for party, due in asked.items():
                self._take(party, due, answers[self.hosts[party - 1]], sums)
        if sums and 0 in self._columns:
            for task in tasks:
                task.sums[0] = self.own.histogram(_summed_rows(task), self._columns[0], self._packed)

    def _work(self, party: int, tasks: list[_Task], sums: bool) -> Work:
        modulus = int(self._key.public.n) if self._key else 0
        return Work(
            ids=self.ids,
            rows=np.stack([task.rows if task.owner == party else _summed_rows(task) for task in tasks]),
            splits=np.stack([task.split if task.owner == party else _NO_SPLIT for task in tasks]),
            wanted=np.full(len(tasks), sums),
            columns=self._columns[party],
            modulus=modulus.to_bytes(-(-modulus.bit_length() // 8)),
            gradients=self._gradients if sums else b"",
            bits=self._packing.bits,
        )

    def _take(self, party: int, tasks: list[_Task], answer: Worked, sums: bool) -> None:
        for task, left in zip(tasks, answer.left, strict=True):
            if task.owner == party:
                task.left = left.astype(bool)
        if not sums:
            return
        shape, bits = (len(tasks), len(self._columns[party]), self.own.size), self._packing.bits
        count = int(np.prod(shape))
        size = (
            -(-count // self._key.public.slots(bits)) * self._key.public.ciphertext_bytes
            if self._key
            else 8 * count
        )
        if len(answer.sums) != size:
            raise RunError(f"{self.hosts[party - 1]} sent histograms of the wrong size.")
        if self._key:
            values = np.array(
                self._key.unpack(self._key.public.from_bytes(answer.sums), bits, count), np.int64
            )
        else:
            values = np.frombuffer(answer.sums, "<i8")
        for task, histogram in zip(tasks, values.reshape(shape), strict=True):
            task.sums[party] = histogram


def _summed_rows(task: _Task) -> np.ndarray:
    return task.rows if task.left is None else smaller(task.rows, task.left)


def _due(tasks: list[_Task], party: int, sums: bool) -> list[_Task]:
    """The tasks that a host can do now: its own splits, and sums of nodes whose records are known."""
    return [
        task
        for task in tasks
        if (task.owner == party and task.left is None)
        or (sums and party not in task.sums and (task.owner < 0 or task.left is not None))
    ]
