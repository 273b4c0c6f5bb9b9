"""What each command does. A docstring is its line in the help; what it returns is printed."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from ..api import functions as api
from ..api.fit_by import RESULT, fit_segments, report_failures
from ..api.results import frame
from ..api.simulate import mixture
from ..describe.names import titled
from ..detect.opening import open_table
from ..formats.table import BOOKKEEPING, ArrowTable, Omission, SparkTable, Table
from ..formats.write import Output
from ..ingest.invalid import with_whole_lines
from ..report.printed import model_text
from ..runtime.errors import CoastError, counted, listed, printable
from ..runtime.messages import notice, progress, quiet
from ..runtime.options import ReadOptions, all_options, check_per, check_whole, read_options, without_placement
from ..runtime.results import Run
from ..runtime.session import get_session
from ..scoring.score import load_for
from ..stats import evaluate as evaluating
from ..storage import guard
from ..storage.locations import holds, table_name

Options = dict[str, Any]
_MAX_LOCAL_CELLS = 2 * 10**7  # rankings times items that are simulated sooner than a JVM starts
_PREVIEW_ROWS = 100  # rows that are scored first, to learn the output's columns
_PRINTED_ITEMS = 10  # the default --top of `items`, where it prints its table
_PRINTED_GROUP_IDS = 12  # the most that a night's summary lists


def _json(value: Any) -> str:
    return json.dumps(value, indent=2)


def _records(frame: Any) -> Any:
    return json.loads(frame.to_json(orient="records", double_precision=15))


def _table_text(frame: Any) -> str:
    return printable(frame.to_string(index=False, float_format="{:.4g}".format, na_rep=""))


def _keep_apart(flags: Namespace, written: str) -> None:
    """Refuse to write over the model, a table about its items or people, or another output of the same command."""
    kept = ("model", "labels", "item_attributes", "person_attributes", "quarantine", written)
    named = {name: getattr(flags, name, None) or "" for name in kept}
    for output in (written, "quarantine"):
        for name, location in named.items():
            if named[output] and location and name != output:
                guard.check_apart(named[output], [location], f"given as --{name.replace('_', '-')}")


def _write(table: Table, output: Output) -> None:
    with progress(f"Writing {output.location}"):
        output.write(table)
    notice(f"Wrote {output.location}.")


def _write_people(people: Table, output: Output) -> None:
    """Only the work tells how many rows there are, so it is kept between the count and the write."""
    with (replace(people, lazy=True) if isinstance(people, SparkTable) else people).cached() as kept:
        _write(kept, output)


def _check_nothing_is_lost(table: Table, flags: Namespace) -> None:
    """Refuse to score a file onto itself unless its table holds all that the file says."""
    refusal = f"{flags.output} is the input, and writing over it would lose"
    if omission := next((note for note in table.notes if isinstance(note, Omission)), None):
        raise CoastError(f"{refusal} a part of it. {omission} Name a new place.")
    if table.reshaped or table.declared:
        raise CoastError(f"{refusal} its header and its layout. Name a new place.")


def _columns_to_come(add: Callable[..., Any], table: Table, prefix: str, options: Options) -> list[str] | None:
    """The output's column names, found by scoring the first rows; or None if those cannot be scored.

    With them, a catalog table that needs another column is refused before the work.
    """
    harmless = {name: value for name, value in without_placement(options).items() if name != "quarantine"}
    with quiet(), suppress(CoastError):  # the work itself will say what is wrong with the rows
        return ArrowTable(add(table.with_data(table.head(_PREVIEW_ROWS)), prefix=prefix, **harmless)).columns
    return None


def _add_columns(add: Callable[..., Any], flags: Namespace, options: Options, per_person: bool = False) -> None:
    """Write the input with the columns that `add` gives it.

    The input is opened as a Table, so that it keeps its column types on the way to the output.
    """
    _keep_apart(flags, "output")
    table = open_table(flags.input, read_options(options))
    columns = _columns_to_come(add, table, flags.prefix, options) if table_name(flags.output) else None
    output = Output.checked(flags.output, guard.SCORES, flags.output_format, [table], not per_person, columns)
    is_onto_itself = any(holds(output.location, source) for source in table.sources)
    if is_onto_itself:
        _check_nothing_is_lost(table, flags)
    scored = Table.of(add(table, prefix=flags.prefix, **options))
    if per_person:
        return _write_people(scored, output)
    if is_onto_itself and table.first_malformed():
        scored = with_whole_lines(scored)
    _write(scored.with_known_count(table.count()), output)


def _load_with_labels(flags: Namespace) -> api.Model:
    return api.load(flags.model, labels=flags.labels, item_attributes=flags.item_attributes)


def _save_and_show(model: api.Model, flags: Namespace, location: str | None) -> str:
    if location:
        model.save(location)
        notice(f"Saved the model to {location}.")
    return _json(model.summary()) if flags.json else str(model)


def fit(flags: Namespace, options: Options) -> str | None:
    """Find the segments (groups of similar taste, or a tree of questions), print them and save the model."""
    read, fitting = all_options(options)
    if flags.model:
        _keep_apart(flags, "model")
    table = open_table(flags.input, read)
    if not flags.by:
        if flags.model:
            guard.check_apart(flags.model, table.read_from(), "an input")
            guard.check_replaceable(flags.model, guard.MODEL)
        return _save_and_show(api.fit(table, start_from=flags.start_from, **options), flags, flags.model)
    if flags.start_from:
        raise CoastError("--start-from updates one model, and --by fits many. Leave one out.")
    if not flags.model:
        raise CoastError("With --by, give --model, where the table of models goes: for example models.parquet.")
    output = Output.checked(flags.model, guard.MODELS, inputs=[table], columns=[*flags.by, *RESULT.names])
    models = fit_segments(table, flags.by, read, fitting)
    with progress("Fitting segments"):
        output.write(models)
    is_lazy = isinstance(models, SparkTable)  # evaluating it again would fit every segment again
    written = open_table(flags.model, ReadOptions()) if is_lazy else models
    rows = written.drop("model", *BOOKKEEPING.names).collect().to_pylist()
    if is_lazy:
        failures = [{name: row[name] for name in (*flags.by, "error")} for row in rows if row.get("error")]
        report_failures(failures, len(rows))
    notice(f"Saved the models to {flags.model}.")
    return json.dumps(rows, indent=2, default=str) if flags.json else None


def inspect(flags: Namespace, options: Options) -> str:
    """Show how an input would be read, without fitting."""
    result = api.inspect(flags.input, **options)
    return _json(result.summary()) if flags.json else str(result)


def score(flags: Namespace, options: Options) -> None:
    """Write the input with each row's or each person's segment, and an anomaly score."""
    if flags.by and flags.probabilities:
        raise CoastError("--probabilities are of one model's groups, and --by scores with many. Leave one out.")
    if flags.by and flags.min_probability:
        raise CoastError("--min-probability is for one model's groups, and --by scores with many. Leave one out.")
    if flags.by and flags.item_attributes:
        raise CoastError("--item-attributes are for one model, and --by scores with many. Leave one out.")
    if flags.by:
        transform = partial(api.transform_by, models=flags.model, by=flags.by)
    else:
        model = api.load(flags.model, item_attributes=flags.item_attributes)
        transform = partial(model.transform, probabilities=flags.probabilities, min_probability=flags.min_probability)
    add = partial(transform, per=flags.per, anomaly_rate=flags.anomaly_rate)
    _add_columns(add, flags, options, per_person=check_per(flags.per))


def assign(flags: Namespace, options: Options) -> None:
    """Write people's attributes with their leaf and its top items, by a model fitted with --split-on."""
    _add_columns(partial(_load_with_labels(flags).assign, top=flags.top), flags, options)


def name(flags: Namespace, options: Options) -> str:
    """Give some segments names of your own."""
    pairs = [given.partition("=") for given in flags.names]
    if faulty := [key for key, sign, _ in pairs if not sign]:
        raise CoastError(f"Write each name as ID=NAME, such as '0=Sweet tooth', and not {faulty[0]!r}.")
    model = api.load(flags.model).named({key.strip(): text for key, _, text in pairs}, of=flags.of)
    return _save_and_show(model, flags, flags.output or flags.model)


def families(flags: Namespace, options: Options) -> str:
    """Gather the groups into families of your own, or with none given into automatic ones again."""
    pairs = [given.rpartition("=") for given in flags.families]
    if faulty := [ids for _, sign, ids in pairs if not sign]:
        raise CoastError(f"Write each family as NAME=ID,ID, such as 'Bakers=0,3', and not {faulty[0]!r}.")
    given: dict[str, Any] = {}
    for name, _, ids in pairs:
        given.setdefault(name, []).extend(ids.replace(",", " ").split())
    return _save_and_show(api.load(flags.model).with_families(given or None), flags, flags.output or flags.model)


def compare(flags: Namespace, options: Options) -> str:
    """Test whether two populations rank alike."""
    model = api.load(flags.model) if flags.model else None
    result = api.compare(flags.a, flags.b, model, paired=flags.paired, **options)
    return _json(result.summary()) if flags.json else str(result)


def show(flags: Namespace, options: Options) -> str:
    """Print a saved model, what sets each segment apart, and its diagnostics."""
    model = _load_with_labels(flags)
    contrasts = model.contrasts()
    diagnostics = model.diagnostics()
    if flags.json:
        return _json({**model.summary(), "contrasts": _records(contrasts), "diagnostics": _records(diagnostics)})
    words = "\n".join(f"{titled(row.name, 'leaf', row.leaf)}: {row.text}" for row in contrasts.itertuples())
    diagnostics["too_close"] = [
        "" if pairs is None else counted(len(pairs), "pair") for pairs in diagnostics["too_close"]
    ]
    return "\n\n".join([model_text(model._profile, in_full=True), printable(words), _table_text(diagnostics)])


def evaluate(flags: Namespace, options: Options) -> str:
    """Measure a model on other rankings: distortion by size, likelihood and Wasserstein distance."""
    fitted = api.load(flags.model)._fitted
    with load_for(fitted, flags.input, read_options(options)) as population:
        evaluation = evaluating.evaluate(fitted, population)
        curve = frame(evaluating.curve(fitted, population))
    if flags.json:
        finite = json.loads(json.dumps(evaluation), parse_constant=lambda _: None)
        return _json(finite | {"curve": _records(curve)})
    return "\n".join([*(f"{name}: {value}" for name, value in evaluation.items()), "", _table_text(curve)])


def prune(flags: Namespace, options: Options) -> str:
    """Cut a model back to fewer leaves, without its data."""
    return _save_and_show(
        _load_with_labels(flags).prune(leaves=flags.leaves, penalty=flags.penalty), flags, flags.output
    )


def complete(flags: Namespace, options: Options) -> None:
    """Predict the rest of each partial ranking."""
    model = _load_with_labels(flags)
    add = partial(model.complete, per=flags.per, top=flags.top, pairs=flags.pair)
    _add_columns(add, flags, options, per_person=check_per(flags.per))


def profile(flags: Namespace, options: Options) -> str:
    """Describe each segment by other columns of the input."""
    profiles = _load_with_labels(flags).profile(flags.input, flags.on, of=flags.of, **options)
    return _json(_records(profiles)) if flags.json else _table_text(profiles)


def totals(flags: Namespace, options: Options) -> str | None:
    """Add up columns of the input by segment: its revenue, hours or units."""
    _keep_apart(flags, "output")
    table = open_table(flags.input, read_options(options))
    output = flags.output and Output.checked(flags.output, guard.TOTALS, flags.output_format, [table], False)
    found = _load_with_labels(flags).totals(table, flags.on, flags.of, **options)
    if output:
        _write(ArrowTable(pa.Table.from_pandas(found, preserve_index=False)), output)
        return None
    if flags.json:
        return _json(_records(found))
    amounts = {name: found[name].map("{:,.2f}".format, na_action="ignore") for name in ("total", "per_person")}
    return _table_text(found.assign(**amounts).astype({found.columns[0]: "string"}).fillna({found.columns[0]: ""}))


def audience(flags: Namespace, options: Options) -> None:
    """Write the people who lack an item, the likeliest to want it first."""
    _keep_apart(flags, "output")
    table = open_table(flags.input, read_options(options))
    output = Output.checked(flags.output, guard.AUDIENCE, flags.output_format, [table], False)
    people = _load_with_labels(flags).audience(table, flags.item, flags.top, prefix=flags.prefix, **options)
    _write_people(Table.of(people), output)


def items(flags: Namespace, options: Options) -> str | None:
    """Tabulate how each segment ranks each item, or find those that favour one."""
    top = _PRINTED_ITEMS if flags.top is None and not flags.output else flags.top
    stats = _load_with_labels(flags).item_stats(flags.of, item=flags.item, by=flags.by, top=top)
    if flags.output:
        _keep_apart(flags, "output")
        output = Output.checked(flags.output, guard.ITEMS, flags.output_format)
        _write(ArrowTable(pa.Table.from_pandas(stats, preserve_index=False)), output)
        return None
    return _json(_records(stats)) if flags.json else _table_text(stats)


def report(flags: Namespace, options: Options) -> None:
    """Write the findings as one HTML file."""
    _keep_apart(flags, "output")
    api.load(flags.model).report(
        flags.output,
        flags.data,
        title=flags.title,
        labels=flags.labels,
        item_attributes=flags.item_attributes,
        oddest=flags.oddest,
        totals=flags.totals,
        **options,
    )
    notice(f"Wrote {flags.output}.")


def sql(flags: Namespace, options: Options) -> str:
    """Print the tree as a SQL CASE expression."""
    expression = api.load(flags.model).to_sql(dialect=flags.dialect)
    return printable(expression) if sys.stdout.isatty() else expression  # a query must have the names as they are


def simulate(flags: Namespace, options: Options) -> None:
    """Write synthetic rankings from a mixture of tastes."""
    output = Output.checked(flags.output, guard.SIMULATED, flags.output_format)
    items = int(flags.items) if flags.items.isdecimal() else [name.strip() for name in flags.items.split(",")]
    described = mixture(
        items,
        flags.components,
        flags.phi,
        flags.shares,
        flags.family,
        flags.layout,
        flags.top,
        flags.seed,
        flags.centre_seed,
    )
    rows = check_whole("rankings", flags.rankings)
    engine = read_options({"engine": flags.engine}).engine
    is_small = rows * described.work <= _MAX_LOCAL_CELLS
    if engine == "local" or (engine == "auto" and is_small):
        _write(ArrowTable(described.table(rows)), output)
    else:
        _write(SparkTable(described.frame(rows, get_session()), rows=rows), output)


def _night_text(record: Run) -> str:
    """The summary of a published night, with a line for each alert."""
    p_value = record["drift_p_value"]
    verdict = "yes" if record["drift"] else "no"
    drift = "not tested" if p_value is None else f"{verdict} (p = {p_value:.2g})"
    model = f"refitted ({record['refit_reason']})" if record["refitted"] else "kept"
    if record["leading"] == "group":
        segments = f"groups {listed(record['group_ids'], _PRINTED_GROUP_IDS)}"
    else:
        segments = f"leaves {record['leaf_ids']}"
    summary = (
        f"{record['date']}: {record['rows_used']:,} rows used, {record['rows_set_aside']:,} set aside. Drift: {drift}. "
        f"Model {model}, with {segments}. Published at {record['location']}"
    )
    return printable("\n".join([summary, *(f"  Alert, {each['kind']}: {each['text']}" for each in record["alerts"])]))


def nightly(flags: Namespace, options: Options) -> str:
    """Run the nightly job for one day: test for drift, update the segments, and publish who is in which."""
    from ..nightly import AlertError, run

    text = _json if flags.json else _night_text
    date = None if flags.date == "yesterday" else flags.date  # a scheduler's parameter cannot be left out
    given = {name: getattr(flags, name) for name in ("engine", "restart", "fail_on_alert", "as_of", "purge")}
    try:
        return text(run(flags.config, date, **given))
    except AlertError as error:
        print(text(error.run), flush=True)
        raise
