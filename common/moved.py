"""Where each module and name of an earlier release is now. The old place gives the same object."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

_ROOT = "vitalfed."

# `old.module` gives `new.module`, and `old.module:name` gives `new.module:name`.
MOVED: dict[str, str] = {
    "cli.federation": "cli.federation.runs",
    "cli.federation:agent": "cli.federation.site_agent:agent",
    "cli.privacy": "cli.site.policy",
    "cli.privacy:approve": "cli.site.approve:approve",
    "cli.privacy:privacy": "cli.site.spending:privacy",
    "cli.working": "cli.status_line",
    "clients.actigraphy": "clients.trainers.actigraphy",
    "clients.agent": "clients.agent.link",
    "clients.anofed": "clients.trainers.anofed",
    "clients.backbone_weights": "clients.features.backbone_weights",
    "clients.checkup": "clients.agent.checks",
    "clients.classifier": "clients.trainers.classifier",
    "clients.dialling": "clients.agent.dialling",
    "clients.embedding_cache": "clients.features.cache",
    "clients.embeddings": "clients.features.embeddings",
    "clients.forest": "clients.trainers.forest",
    "clients.heartbeat": "clients.agent.heartbeat",
    "clients.host": "clients.trainers.secureboost",
    "clients.kept_replies": "clients.agent.kept_replies",
    "clients.masking": "clients.agent.masking",
    "clients.personal": "clients.trainers.personal_model",
    "clients.plain_apps": "clients.agent.plain_apps",
    "clients.private_anofed": "clients.trainers.private.anofed",
    "clients.private_classifier": "clients.trainers.private.classifier",
    "clients.private_trainer": "clients.trainers.private.trainer",
    "clients.private_training": "clients.trainers.private.dp_sgd",
    "clients.site_audit": "clients.agent.audit",
    "clients.sound_columns": "clients.features.sounds",
    "clients.together": "clients.trainers.batched_training",
    "clients.trainer": "clients.trainers.trainer",
    "clients.training": "clients.trainers.local_training",
    "common.array_records": "protocol.array_records",
    "common.certificates": "protocol.link.certificates",
    "common.flower": "protocol.flower",
    "common.flower_project": "protocol.flower_project",
    "common.kit": "protocol.link.kit",
    "common.link": "protocol.link.framing",
    "common.link_pb2": "protocol.link.link_pb2",
    "common.methods.anofed": "protocol.anofed",
    "common.methods.anofed_settings": "protocol.settings.anofed",
    "common.methods.classifier": "protocol.classifier",
    "common.methods.classifier_settings": "protocol.settings.classifier",
    "common.methods.forest": "protocol.forest",
    "common.methods.forest_settings": "protocol.settings.forest",
    "common.methods.general": "protocol.general",
    "common.methods.masking": "protocol.masking",
    "common.methods.private": "protocol.private",
    "common.methods.vertical": "protocol.secureboost",
    "common.methods.vertical_settings": "protocol.settings.secureboost",
    "common.payloads": "protocol.payloads",
    "common.progress:Task": "common.tasks:Task",
    "common.progress:under_way": "common.tasks:under_way",
    "common.progress:working": "common.tasks:working",
    "common.quantising": "protocol.quantising",
    "common.results": "server.results",
    "common.run_settings": "protocol.run_settings",
    "datasets.acoustics": "datasets.sound.acoustics",
    "datasets.activity": "datasets.activity.reader",
    "datasets.activity_columns": "datasets.activity.columns",
    "datasets.activity_columns:COUNT_NAMES": "datasets.activity.quantities:COUNT_NAMES",
    "datasets.activity_columns:TIME_NAMES": "datasets.columns.time:CLOCK_NAMES",
    "datasets.activity_labels": "datasets.activity.labels",
    "datasets.activity_minutes": "datasets.activity.minutes",
    "datasets.activity_options": "datasets.activity.options",
    "datasets.activity_prepared": "datasets.activity.prepared",
    "datasets.activity_times": "datasets.activity.times",
    "datasets.audio_files": "datasets.sound.recordings",
    "datasets.audio_files:AUDIO_SUFFIXES": "datasets.formats.audio:AUDIO_SUFFIXES",
    "datasets.audio_files:load_sound": "datasets.formats.audio:load_sound",
    "datasets.beat_columns": "datasets.ecg.columns",
    "datasets.beat_columns:LABEL_NAMES": "datasets.columns.label:PLAIN_LABEL_NAMES",
    "datasets.beat_columns:SUBJECT_NAMES": "datasets.columns.person:PERSON_NAMES",
    "datasets.beat_columns:TIME_NAMES": "datasets.columns.time:TIME_NAMES",
    "datasets.beat_cutting": "datasets.ecg.cutting",
    "datasets.beat_labels": "datasets.ecg.labels",
    "datasets.beat_shape": "datasets.ecg.shape",
    "datasets.beat_tables": "datasets.ecg.tables",
    "datasets.beats": "datasets.ecg.reader",
    "datasets.column_names": "datasets.columns.names",
    "datasets.column_names:DATE_NAMES": "datasets.columns.time:DATE_NAMES",
    "datasets.column_names:LABEL_NAMES": "datasets.columns.label:LABEL_NAMES",
    "datasets.column_names:PREPARED_NAMES": "datasets.columns.sheets:PREPARED_NAMES",
    "datasets.column_names:SUBJECT_NAMES": "datasets.columns.person:SUBJECT_NAMES",
    "datasets.column_names:VISIT_NAMES": "datasets.columns.time:VISIT_NAMES",
    "datasets.column_names:is_measurement": "datasets.columns.measurements:is_measurement",
    "datasets.column_names:scale_of": "datasets.columns.label:scale_of",
    "datasets.columns.behaviour": "datasets.columns.person_codes",
    "datasets.copies": "datasets.ecg.copies",
    "datasets.dates": "datasets.formats.text.dates",
    "datasets.day_examples": "datasets.activity.examples",
    "datasets.day_rhythm": "datasets.activity.rhythm",
    "datasets.delimited": "datasets.formats.text.delimited",
    "datasets.device_exports": "datasets.devices.actigraphs.exports",
    "datasets.device_exports:Export": "datasets.devices.actigraphs.epochs:Export",
    "datasets.download": "datasets.public.download",
    "datasets.ecg5000": "datasets.public.ecg5000",
    "datasets.ecg_files": "datasets.ecg.recordings",
    "datasets.edf_ecg": "datasets.formats.edf",
    "datasets.headers": "datasets.formats.text.headers",
    "datasets.hrv": "datasets.hrv.reader",
    "datasets.hrv_features": "datasets.hrv.features",
    "datasets.images": "datasets.imu.images.transform",
    "datasets.images_fields": "datasets.imu.images.fields",
    "datasets.images_options": "datasets.imu.images.options",
    "datasets.images_plots": "datasets.imu.images.plots",
    "datasets.imu": "datasets.imu.reader",
    "datasets.imu_columns": "datasets.imu.columns",
    "datasets.imu_columns:TIME_NAMES": "datasets.columns.time:TIME_NAMES",
    "datasets.imu_labels": "datasets.imu.labels",
    "datasets.imu_options": "datasets.imu.options",
    "datasets.imu_times": "datasets.imu.times",
    "datasets.imu_windows": "datasets.imu.windows",
    "datasets.labelling": "datasets.columns.labelling",
    "datasets.labels": "datasets.columns.classes",
    "datasets.leads": "datasets.formats.lead",
    "datasets.numerals": "datasets.formats.text.numerals",
    "datasets.prepared_visits": "datasets.tables.prepared",
    "datasets.public": "datasets.public.catalogue",
    "datasets.qrs": "datasets.ecg.qrs",
    "datasets.r_peaks": "datasets.ecg.r_peaks",
    "datasets.rr_cleaning": "datasets.hrv.cleaning",
    "datasets.rr_files": "datasets.hrv.interval_files",
    "datasets.series_files": "datasets.formats.text.series",
    "datasets.shared_ids": "datasets.sound.reader",
    "datasets.sheets": "datasets.columns.sheets",
    "datasets.sheets:open_text": "datasets.formats.text.lines:open_text",
    "datasets.synthetic_beats": "datasets.ecg.synthetic",
    "datasets.synthetic_cohort": "datasets.hrv.synthetic",
    "datasets.table_features": "datasets.tables.features",
    "datasets.table_options": "datasets.columns.options",
    "datasets.tables": "datasets.formats.text.table",
    "datasets.text_files": "datasets.formats.text.lines",
    "datasets.text_options": "datasets.formats.text.options",
    "datasets.visit_rows": "datasets.tables.rows",
    "datasets.visits": "datasets.tables.reader",
    "datasets.wfdb_annotations": "datasets.formats.wfdb.annotations",
    "datasets.wfdb_ecg": "datasets.formats.wfdb.signal",
    "datasets.wfdb_records": "datasets.formats.wfdb.records",
    "datasets.wfdb_records:subject_names": "datasets.columns.person:subject_names",
    "datasets.workbooks": "datasets.formats.workbook",
    "recipes.engine.agents": "runtime.simulation.loopback_agents",
    "recipes.engine.agents:Sites": "runtime.apps:Sites",
    "recipes.engine.apps": "runtime.apps",
    "recipes.engine.classification": "runtime.bases.classifier",
    "recipes.engine.deployment": "runtime.deployment",
    "recipes.engine.layout": "datasets.dealing",
    "recipes.engine.plain_app": "runtime.plain_app",
    "recipes.engine.prediction": "runtime.prediction",
    "recipes.engine.prediction:predict": "recipes:predict",
    "recipes.engine.prediction:register": "recipes:register",
    "recipes.engine.recipe": "runtime.recipe",
    "recipes.engine.run": "runtime.run",
    "recipes.engine.simulation": "runtime.simulate",
    "recipes.engine.site": "runtime.site",
    "recipes.engine.tables": "runtime.bases.table",
    "recipes.engine.trials": "runtime.simulation.trials",
    "recipes.engine.vertical": "runtime.vertical",
    "recipes.engine.vertical:B": "runtime.bases.vertical:B",
    "recipes.engine.vertical:VerticalRecipe": "runtime.bases.vertical:VerticalRecipe",
    "recipes.on_flower.driver": "runtime.flower.submission",
    "recipes.on_flower.engine": "runtime.flower.engine",
    "recipes.on_flower.link": "runtime.flower.server_app",
    "recipes.on_flower.link:app": "deploy.flower.vitalfed_app:server_app",
    "recipes.on_flower.node": "runtime.flower.client_app",
    "recipes.on_flower.node:app": "deploy.flower.vitalfed_app:client_app",
    "recipes.on_flower.relay": "runtime.flower.progress_relay",
    "recipes.on_flower.tether": "runtime.flower.kill_on_exit",
    "reports.live": "reports.live.run",
    "reports.live:Faults": "reports.live.server:Faults",
    "reports.live_server": "reports.live.server",
    "runtime.bases.unlike": "runtime.bases.input_warnings",
    "runtime.deployment:Plan": "runtime.study.planning:Plan",
    "runtime.deployment:ServerStop": "runtime.study.conduct:ServerStop",
    "runtime.deployment:deploy": "runtime.study.conduct:deploy",
    "runtime.deployment:listen_address": "runtime.listening:listen_address",
    "runtime.deployment:log": "runtime.study.conduct:log",
    "runtime.deployment:sites_needed": "runtime.listening:sites_needed",
    "server.allocator": "server.transport.allocator",
    "server.authority": "server.federation.authority",
    "server.enrolment": "server.federation.enrolment",
    "server.grid": "server.transport.grid",
    "server.grpc_grid": "server.transport.grpc_grid",
    "server.local_grid": "server.transport.local_grid",
    "server.lookout": "server.live_status",
    "server.lookout:Lookout": "server.live_status:LiveStatus",
    "server.members": "server.federation.members",
    "server.reception": "server.transport.kit_calls",
    "server.reception:Reception": "server.transport.kit_calls:KitCalls",
    "strategies.actigraphy": "strategies.trees.actigraphy",
    "strategies.attendance": "strategies.cohort.quorum",
    "strategies.averaging": "strategies.cohort.averaging",
    "strategies.averaging:robust_average": "strategies.streamed_fedavg:robust_average",
    "strategies.averaging:train_round": "strategies.streamed_fedavg:train_round",
    "strategies.averaging:weighted_average": "strategies.streamed_fedavg:weighted_average",
    "strategies.cohort": "strategies.cohort.cohort",
    "strategies.forest": "strategies.trees.forest",
    "strategies.joint": "strategies.trees.split_model",
    "strategies.private": "strategies.cohort.noisy_sums",
    "strategies.pu": "strategies.trees.positive_unlabelled",
    "strategies.secureboost": "strategies.trees.secureboost",
    "strategies.statistics": "strategies.scaling",
    "strategies.totals": "strategies.cohort.sums",
}


def _lookup(module: str, name: str) -> Any:
    """A name that has left `module`, or that belonged to the file which a folder of its name replaced."""
    olds = (module, *(old for old, new in MOVED.items() if new == module))
    gone = {key.partition(":")[2]: new for key, new in MOVED.items() if key.rpartition(":")[0] in olds}
    if name in gone:
        home, _, name = gone[name].partition(":")
        return getattr(import_module(_ROOT + home), name)
    if name == "__all__":
        held = vars(import_module(_ROOT + MOVED.get(module, module)))
        return [own for own in (*held, *gone) if not own.startswith("_")]
    if module in MOVED and not name.startswith("__") and not find_spec(f"{_ROOT}{module}.{name}"):
        return getattr(import_module(_ROOT + MOVED[module]), name)
    raise AttributeError(f"module '{_ROOT}{module}' has no attribute '{name}'")


class _Forwarding(SourceFileLoader):
    """Loads a module that has lost names, and lets it look them up."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_lookup, self.name.removeprefix(_ROOT))


class _Alias(Loader):
    """Gives the module at the new place."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_ROOT + MOVED[module.__name__.removeprefix(_ROOT)])


class _Emptied(Loader):
    """Stands for a folder or a module whose contents went to several places."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_lookup, module.__name__.removeprefix(_ROOT))


class _Finder:
    """Python asks it first for every module, and it answers only for those that the table concerns."""

    def __init__(self) -> None:
        olds = {key.partition(":")[0] for key in MOVED}
        split = {key.partition(":")[0] for key in MOVED if ":" in key}
        self._forwarding = olds | {MOVED.get(old, old) for old in split}
        self._concerned = self._forwarding | {old.rpartition(".")[0] for old in olds}

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        own = name.removeprefix(_ROOT)
        if own == name:
            return None
        if "." not in own:
            # An editable install knows only the top-level folders that existed when it was made.
            spec = PathFinder.find_spec(name, [str(Path(__file__).parents[1])])
            return spec if spec and spec.origin else None
        if own not in self._concerned:
            return None
        # An upgrade can leave a moved folder behind with only its bytecode, which has no `origin`.
        if (spec := PathFinder.find_spec(name, path)) and spec.origin:
            if own in self._forwarding:
                spec.loader = _Forwarding(name, spec.origin)
            return spec
        if own in MOVED:
            return ModuleSpec(name, _Alias())
        return ModuleSpec(name, _Emptied(), is_package=True)


def install() -> None:
    """Make the old places importable."""
    sys.meta_path.insert(0, _Finder())
