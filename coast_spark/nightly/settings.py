"""The job's settings, from TOML. All are checked before any data is touched."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from datetime import date, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from ..runtime.errors import CoastError, suggestion
from ..runtime.options import ReadOptions, all_options, check_switch, check_whole, options_of, without_placement
from ..storage import storage_at
from ..storage.locations import Location, before_wildcards, canonical, holds, table_name
from ..storage.text_files import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_TABLE_SETTINGS = ("assignments_table", "members_table")  # the settings that name a catalog table
_REFIT_POLICIES = ("always", "on_drift", "never")  # the values of `refit`
_ASSIGNMENTS = ("window", "day", "none")  # the values of `assignments`
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_MAX_WINDOW_DAYS = 732  # two years of 366 days


@dataclass(frozen=True)
class Settings:
    """The nightly job's settings. `conf/nightly.toml` explains each."""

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
    timezone: str = ""
    min_day_share: float = 0.25
    keep_days: int | None = None
    assignments_table: str = ""
    names: dict[str, str] = field(default_factory=dict)
    report_oddest: bool = True
    window_days: int = 1
    closed_on: list[str] = field(default_factory=list)
    model: str = ""
    members_table: str = ""
    min_probability: float = 0.0
    totals: list[str] | None = None
    assignments: str = "window"

    @property
    def zone(self) -> tzinfo:
        return ZoneInfo(self.timezone) if self.timezone else timezone.utc

    def is_open(self, day: date) -> bool:
        """Whether rows are expected on this day."""
        return {_WEEKDAYS[day.weekday()], day.isoformat()}.isdisjoint(self.closed_on)

    def bearing_on_a_run(self) -> dict[str, Any]:
        """The settings that can change a run's results.

        Those that were added later count only where they are set, so that earlier runs are still recognised.
        """
        settings, defaults = asdict(self), asdict(Settings())
        later = (
            "timezone",
            "min_day_share",
            "names",
            "report_oddest",
            "window_days",
            "closed_on",
            "model",
            "min_probability",
            "totals",
            "assignments",
        )
        unset = {name for name in later if settings[name] == defaults[name]}
        return {name: settings[name] for name in settings.keys() - unset - {"keep_days", *_TABLE_SETTINGS}}


def dated(location: str, day: date) -> str:
    """The location with this day in the place of each {date}."""
    return re.sub(r"\{date(?::([^}]*))?\}", lambda match: day.strftime(match[1] or "%Y-%m-%d"), location)


def how_read(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that bear on what the rankings are. Rankings that were read otherwise cannot show drift."""
    names = ({option.name for option in options_of(ReadOptions)} - {"seed", "person_attributes"}) | {
        "split_on",
        "exclude",
        "roll_up",
    }
    return {name: value for name, value in without_placement(options).items() if name in names}


def _check_places(settings: Settings) -> None:
    """Refuse an input, an output or tables that are missing, badly named or in each other's way."""
    if not settings.input or not settings.output:
        raise CoastError("input and output must both be set.")
    if "{date" not in settings.input and not settings.date_column:
        raise CoastError("Nothing picks out a day: put {date} in input, or set date_column.")
    if table_name(settings.output) is not None:
        raise CoastError("output must be a folder. To publish to a catalog table as well, set assignments_table.")
    is_whole_folder = before_wildcards(settings.input) == settings.input
    if is_whole_folder and holds(settings.input, settings.output):
        below = canonical(settings.output).removeprefix(canonical(settings.input))
        if not re.search(r"/[._]", below):
            raise CoastError("output is inside input, so the job would read its own results. Name another folder.")
    if settings.members_table and settings.members_table.lower() == settings.assignments_table.lower():
        raise CoastError("members_table and assignments_table are one table. Name two.")
    for name in _TABLE_SETTINGS:
        if not (table := getattr(settings, name)):
            continue
        if not re.fullmatch(r"(\w+|`[^`]+`)(\.(\w+|`[^`]+`)){0,2}", table):
            raise CoastError(f"{name} must be a name such as catalog.schema.table, not {table!r}.")
        if canonical(settings.input) == canonical(f"table:{table}"):
            raise CoastError(f"{name} is the input. Name a new table.")


def _check_days_apart(settings: Settings) -> None:
    """Refuse an input that is one location for several days, unless `date_column` tells their rows apart."""
    year = [dated(settings.input, date(2024, 1, 1) + timedelta(number)) for number in range(366 + settings.window_days)]
    span = max(settings.window_days, 2)
    if not settings.date_column and any(len(set(year[start : start + span])) < span for start in range(365)):
        raise CoastError(
            f"input={settings.input!r} is one location for several days, whose rows would all count for each. "
            "Set date_column, or put the day in it, as {date} does."
        )


def _check_zone(settings: Settings) -> None:
    try:
        _ = settings.zone
    except (KeyError, ValueError, OSError):
        advice = suggestion(settings.timezone, sorted(available_timezones()))
        advice = advice if advice.startswith("Did") else "Give a name such as 'UTC' or 'Europe/Paris'."
        raise CoastError(f"timezone={settings.timezone!r} is not known. {advice}") from None


def _closed_days(given: Any) -> list[str]:
    """The setting `closed_on` as a list of weekdays' names and ISO dates."""
    days = [str(day).capitalize() for day in (given if isinstance(given, list) else [given])]
    for day in days:
        if day not in _WEEKDAYS and not re.fullmatch(r"\d{4}-\d\d-\d\d", day):
            raise CoastError(f'closed_on takes weekdays and dates, such as ["Sunday", 2026-12-25], and not {day!r}.')
    return days


def _check_types(document: dict[str, Any]) -> None:
    """Refuse an unknown setting, or a value of the wrong type. `closed_on` is put in its standard form."""
    kinds = {setting.name: setting.type for setting in fields(Settings)}
    for name, value in document.items():
        if name not in kinds:
            raise CoastError(f"There is no setting {name!r}. {suggestion(name, kinds)}")
        if kinds[name] == "float" and (type(value) not in (int, float) or not 0 <= value <= 1):
            raise CoastError(f"{name} must be a number from 0 to 1, not {value!r}.")
        is_table = name in ("options", "names")
        if name in ("keep_days", "window_days"):
            check_whole(name, value)
        elif name == "closed_on":
            document[name] = _closed_days(value)
        elif name == "totals":
            document[name] = value if isinstance(value, list) else [value]
            if not all(isinstance(column, str) for column in document[name]):
                raise CoastError(f'totals takes columns, such as ["sales", "quantity*price"], and not {value!r}.')
        elif kinds[name] == "bool":
            check_switch(name, value)
        elif kinds[name] != "float" and not isinstance(value, dict if is_table else str):
            raise CoastError(f"{name} must be {'a table' if is_table else 'text'}, not {value!r}.")
    for key, text in document.get("names", {}).items():
        if not re.fullmatch(r"((leaf|group|family) )?[0-9]{1,9}", key) or not isinstance(text, str):
            raise CoastError(
                f'names takes lines such as 0 = "Sweet tooth" or "leaf 2" = "Early risers", not {key} = {text!r}.'
            )


def _check(document: dict[str, Any]) -> Settings:
    """The settings of a TOML document, each checked alone and against the others."""
    _check_types(document)
    for name in document.keys() & _TABLE_SETTINGS:
        document[name] = document[name].removeprefix("table:")
    for name, value in document.get("options", {}).items():
        if isinstance(value, date):  # TOML has dates, and the record's JSON has none
            document["options"][name] = value.isoformat()
    settings = Settings(**document)
    _check_places(settings)
    _check_zone(settings)
    for name, choices in (("refit", _REFIT_POLICIES), ("assignments", _ASSIGNMENTS)):
        if (value := getattr(settings, name)) not in choices:
            raise CoastError(f"{name}={value!r} is not known. {suggestion(value, choices)}")
    if settings.assignments_table and settings.assignments == "none":
        raise CoastError('assignments_table gets the assignments, and assignments = "none" makes none. Leave one out.')
    if settings.model and settings.refit != "never":
        raise CoastError('model pins a model, which needs refit = "never".')
    if settings.window_days > _MAX_WINDOW_DAYS:
        raise CoastError(f"window_days={settings.window_days} is past the limit of {_MAX_WINDOW_DAYS}.")
    _check_days_apart(settings)
    for name in settings.options.keys() & {"on_invalid", "quarantine"}:
        raise CoastError(f"options.{name} is set by the job, which always quarantines invalid rows.")
    all_options(settings.options)
    return settings


def read_settings(location: Location) -> Settings:
    """The checked settings of a TOML file on the driver."""
    if not storage_at(location).is_local:
        raise CoastError(f"The settings must be a file on the driver, not {location}. Ship it with --files.")
    if (text := read_text(location, "a settings file")) is None:
        raise CoastError(f"There is no settings file at {location}.")
    try:
        return _check(tomllib.loads(text))
    except (CoastError, tomllib.TOMLDecodeError, RecursionError) as error:
        raise CoastError(f"{location}: {error}") from None
