"""The job's settings, from TOML. All are checked before any data is touched."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field, fields
from typing import Any

from ..runtime import storage
from ..runtime.errors import CoastError, suggestion
from ..runtime.options import all_options

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


@dataclass(frozen=True)
class Settings:
    input: str = ""
    output: str = ""
    date_column: str = ""
    refit: str = "on_drift"
    prefix: str = ""
    max_invalid_share: float = 0.05
    drift_alpha: float = 0.001
    drift_min_effect: float = 0.02
    match_distance: float = 0.2
    anomaly_rate: float = 0.01
    options: dict[str, Any] = field(default_factory=dict)


def _check(document: dict[str, Any]) -> Settings:
    kinds = {setting.name: setting.type for setting in fields(Settings)}
    for name, value in document.items():
        if name not in kinds:
            raise CoastError(f"There is no setting {name!r}. {suggestion(name, kinds)}")
        if kinds[name] == "float" and (type(value) not in (int, float) or not 0 <= value <= 1):
            raise CoastError(f"{name} must be a number from 0 to 1, not {value!r}.")
        if kinds[name] != "float" and not isinstance(value, dict if name == "options" else str):
            raise CoastError(f"{name} must be {'a table' if name == 'options' else 'text'}, not {value!r}.")
    settings = Settings(**document)
    if not settings.input or not settings.output:
        raise CoastError("input and output must both be set.")
    if "{date" not in settings.input and not settings.date_column:
        raise CoastError("Nothing picks out a day: put {date} in input, or set date_column.")
    if settings.output.startswith("table:"):
        raise CoastError("output must be a folder.")
    if settings.refit not in ("always", "on_drift"):
        raise CoastError(f"refit={settings.refit!r} is not known. {suggestion(settings.refit, ['always', 'on_drift'])}")
    for name in settings.options.keys() & {"on_invalid", "quarantine"}:
        raise CoastError(f"options.{name} is set by the job, which always quarantines invalid rows.")
    all_options(settings.options)
    return settings


def read_settings(location: storage.Location) -> Settings:
    if storage.local_path(location) is None:
        raise CoastError(f"The settings must be a file on the driver, not {location}. Ship it with --files.")
    texts = storage.read_texts(location)
    if len(texts) != 1:
        raise CoastError(f"There is no settings file at {location}.")
    try:
        return _check(tomllib.loads(texts[0]))
    except (CoastError, tomllib.TOMLDecodeError) as error:
        raise CoastError(f"{location}: {error}") from None
