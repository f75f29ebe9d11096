"""The reference of settings, from the recipes' and the policy's pydantic models."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from markup import link, listed, page, table, text
from setting_values import allowed, default
from vitalfed.common.settings import Settings
from vitalfed.datasets.columns.options import TableOptions
from vitalfed.datasets.formats.text.options import TextOptions
from vitalfed.privacy.policy import Policy
from vitalfed.protocol.run_settings import RunSettings, TrainingSettings
from vitalfed.protocol.settings.classifier import LearnerSettings
from vitalfed.protocol.settings.forest import TreeSettings
from vitalfed.protocol.settings.logistic import LogisticSettings
from vitalfed.recipes.catalogue import BUILT_IN

_OPENING = """
# Settings

To change how a run trains or reads its files, give a setting with `--set`:

```sh
vitalfed simulate tabular --data study.csv --out runs/longer --set rounds=60 --set exclude=zip,ward
```

To keep settings in a file, save what `vitalfed recipes tabular` prints, edit it, and name it with
`--config`. `--set` wins over the file, and the file wins over the defaults. A list is written with commas,
and `none` clears a setting whose default is none. The [glossary](../glossary.md) explains the terms.

A meaning that starts with a word and a colon, such as "logistic:", applies only when that model, method or
strategy is chosen. Choosing a model, a method, a preset or `epsilon` can change other defaults. The
`settings.toml` in a [run's folder](run-folder.md) holds the values that the run really used.

Each [recipe](../glossary.md#recipe) takes the settings of these sections:
"""
_READING = """
## Reading settings

These settings say how files are read. Given to a run, they apply at every site. A site can override them
for its own files with `vitalfed agent --set`. They are also the only settings that `predict`, `evaluate`
and `register` take.
"""
_POLICY = """
## The site's policy

A site sets these with `vitalfed policy --set KEY=VALUE`, and no run can loosen them. [The site's
policy](../site/policy.md) explains how to choose them.
"""
_NOTES = {
    "Differential privacy": "A site accepts only [narrower ranges](../site/privacy.md#accepted-settings).",
    "Logistic regression": "`balance_classes` applies to networks too. "
    "`ridge` and `pool_by_person` are in each recipe's own section.",
}
_HEADER = ("setting", "default", "values", "meaning")
_PRIVATE = [
    name
    for name in TrainingSettings.model_fields
    if name.startswith(("epsilon", "delta", "privacy_", "noise", "dp_"))
]


@dataclass(frozen=True)
class _Section:
    """Some settings, and the recipes that take them."""

    title: str
    names: list[str]
    kinds: Mapping[str, type[Settings]]
    reading: bool

    def blocks(self) -> list[str]:
        users = listed([f"`{name}`" for name in self.kinds])
        note = f"These settings apply to {users}." * (len(self.kinds) > 1)
        return [f"### {self.title}", note, _NOTES.get(self.title, ""), _table(self.names, self.kinds)]


def settings_page() -> str:
    """The text of `settings.md`."""
    sections = _sections()
    index = [
        (f"`{name}`", ", ".join(link(own.title) for own in sections if name in own.kinds))
        for name in BUILT_IN
    ]
    return page(
        _OPENING,
        table(("recipe", "sections"), index),
        "## Run settings\n\nThe coordinator chooses these for the whole run.",
        *(block for own in sections if not own.reading for block in own.blocks()),
        _READING,
        *(block for own in sections if own.reading for block in own.blocks()),
        _POLICY,
        _table(Policy.model_fields, {"policy": Policy}),
    )


def _sections() -> list[_Section]:
    """A setting stands once if it means the same in all recipes that have it, and else under each recipe."""
    left = {name: list(recipe.settings.model_fields) for name, recipe in BUILT_IN.items()}
    sections = []

    def add(title: str, recipes: Collection[str], wanted: Iterable[str], *, reading: bool = False) -> None:
        kinds = {name: BUILT_IN[name].settings for name in recipes}
        names = [
            name
            for name in wanted
            if all(name in left[recipe] for recipe in recipes)
            and all((name in BUILT_IN[recipe].reading.model_fields) == reading for recipe in recipes)
            and len({_described(kind, name) for kind in kinds.values()}) == 1
        ]
        for recipe in recipes:
            left[recipe] = [name for name in left[recipe] if name not in names]
        if names:
            sections.append(_Section(title, names, kinds, reading))

    def users(base: type[Settings]) -> list[str]:
        return [name for name, recipe in BUILT_IN.items() if issubclass(recipe.settings, base)]

    add("Every run", users(RunSettings), RunSettings.model_fields)
    add("Training", users(TrainingSettings), [n for n in TrainingSettings.model_fields if n not in _PRIVATE])
    add("Differential privacy", users(TrainingSettings), _PRIVATE)
    add("Logistic regression", users(LogisticSettings), LogisticSettings.model_fields)
    add("Networks", users(LearnerSettings), LearnerSettings.model_fields)
    add("Trees", users(TreeSettings), TreeSettings.model_fields)
    add("Reading text files", users(TextOptions), TextOptions.model_fields, reading=True)
    add("Reading tables", users(TableOptions), TableOptions.model_fields, reading=True)
    for recipe in BUILT_IN:
        add(recipe, [recipe], left[recipe])
        add(f"Reading for {recipe}", [recipe], left[recipe], reading=True)
    return sections


def _described(kind: type[Settings], name: str) -> tuple[str, str]:
    field = kind.model_fields[name]
    if not field.description:
        raise ValueError(f"The setting {name} of {kind.__name__} needs a docstring under it.")
    return allowed(field), text(field.description)


def _table(names: Iterable[str], kinds: Mapping[str, Any]) -> str:
    first = next(iter(kinds.values()))
    return table(_HEADER, [(f"`{name}`", _defaults(name, kinds), *_described(first, name)) for name in names])


def _defaults(name: str, kinds: Mapping[str, Any]) -> str:
    """The commonest default, and then those of the recipes that differ."""
    own = {recipe: default(kind.model_fields[name]) for recipe, kind in kinds.items()}
    (usual, count), *_ = Counter(own.values()).most_common()
    if count == 1 and len(own) > 1:
        usual = ""
    others = [f"{value} for {recipe}" for recipe, value in own.items() if value != usual]
    return "<br>".join(filter(None, [usual, *others]))
