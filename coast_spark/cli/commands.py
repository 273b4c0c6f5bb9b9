"""What each command does. A docstring is its line in the help; what it returns is printed."""

from __future__ import annotations

import datetime
import json
from argparse import Namespace
from functools import partial
from typing import Any

import pyarrow as pa

from ..analysis import evaluate as evaluating
from ..analysis import segments
from ..analysis.simulate import mixture
from ..api import functions as api
from ..api.results import frame
from ..model.apply import load_for
from ..read.source import open_table
from ..read.table import Table, to_arrow
from ..read.write import output_format, write_table
from ..report.text import model_text, printable
from ..runtime.errors import CoastError, counted
from ..runtime.messages import notice, progress
from ..runtime.options import ReadOptions, all_options, check_whole, read_options
from ..runtime.session import get_session

Options = dict[str, Any]
_LOCAL_CELLS = 2 * 10**7  # rankings times items that are simulated sooner than a JVM starts


def _json(value: Any) -> str:
    return json.dumps(value, indent=2)


def _records(frame: Any) -> Any:
    return json.loads(frame.to_json(orient="records", double_precision=15))


def _table_text(frame: Any) -> str:
    return printable(frame.to_string(index=False, float_format="{:.4g}".format, na_rep=""))


def _opened(flags: Namespace, options: Options) -> Table:
    """The input as a Table, so that results keep its column types on their way to a file."""
    output_format(flags.output, flags.output_format)
    return open_table(flags.input, read_options(options))


def _write(data: Any, flags: Namespace) -> None:
    with progress(f"Writing {flags.output}"):
        write_table(data, flags.output, flags.output_format)
    notice(f"Wrote {flags.output}.")


def _shown(model: api.Model, flags: Namespace, location: str | None) -> str:
    if location:
        model.save(location)
        notice(f"Saved the model to {location}.")
    return _json(model.summary()) if flags.json else str(model)


def fit(flags: Namespace, options: Options) -> str | None:
    """Fit a tree, print it and save it."""
    if not flags.by:
        return _shown(api.fit(flags.input, **options), flags, flags.model)
    if not flags.model:
        raise CoastError("With --by, give --model, where the table of models goes: for example models.parquet.")
    read, fitting = all_options(options)
    output_format(flags.model)
    models = segments.fit_segments(open_table(flags.input, read), flags.by, read, fitting)
    with progress("Fitting segments"):
        write_table(models.data, flags.model)
    written = open_table(flags.model, ReadOptions()) if models.on_spark else models
    brief = written.select([name for name in written.columns if name != "model"]).without_bookkeeping()
    rows = (to_arrow(brief) if written.on_spark else brief).to_pylist()
    if models.on_spark:
        segments.report_failures(
            [{name: row[name] for name in (*flags.by, "error")} for row in rows if row.get("error")], len(rows)
        )
    notice(f"Saved the models to {flags.model}.")
    return json.dumps(rows, indent=2, default=str) if flags.json else None


def score(flags: Namespace, options: Options) -> None:
    """Write the input with each ranking's leaf, depths and anomaly score."""
    transform = (
        partial(api.transform_by, models=flags.model, by=flags.by) if flags.by else api.load(flags.model).transform
    )
    _write(transform(_opened(flags, options), anomaly_rate=flags.anomaly_rate, prefix=flags.prefix, **options), flags)


def compare(flags: Namespace, options: Options) -> str:
    """Test whether two populations rank alike."""
    result = api.compare(flags.a, flags.b, api.load(flags.model) if flags.model else None, **options)
    return _json(result.summary()) if flags.json else str(result)


def show(flags: Namespace, options: Options) -> str:
    """Print a saved model, what sets each leaf apart, and its diagnostics."""
    model = api.load(flags.model, labels=flags.labels)
    contrasts, diagnostics = model.contrasts(), model.diagnostics()
    if flags.json:
        return _json(model.summary() | {"contrasts": _records(contrasts), "diagnostics": _records(diagnostics)})
    words = "\n".join(f"Leaf {row.leaf}: {row.text}" for row in contrasts.itertuples())
    diagnostics["too_close"] = [
        "" if pairs is None else counted(len(pairs), "pair") for pairs in diagnostics["too_close"]
    ]
    return "\n\n".join([model_text(model._fitted, whole_tree=True), printable(words), _table_text(diagnostics)])


def evaluate(flags: Namespace, options: Options) -> str:
    """Measure a model on other rankings: distortion by size, likelihood and Wasserstein distance."""
    fitted = api.load(flags.model)._fitted
    with load_for(fitted, flags.input, read_options(options)) as population:
        found, curve = evaluating.evaluate(fitted, population), frame(evaluating.curve(fitted, population))
    if flags.json:
        finite = json.loads(json.dumps(found), parse_constant=lambda _: None)
        return _json(finite | {"curve": _records(curve)})
    return "\n".join([*(f"{name}: {value}" for name, value in found.items()), "", _table_text(curve)])


def prune(flags: Namespace, options: Options) -> str:
    """Cut a model back to fewer leaves, without its data."""
    return _shown(
        api.load(flags.model, labels=flags.labels).prune(leaves=flags.leaves, penalty=flags.penalty),
        flags,
        flags.output,
    )


def complete(flags: Namespace, options: Options) -> None:
    """Predict the rest of each partial ranking."""
    model = api.load(flags.model, labels=flags.labels)
    _write(
        model.complete(_opened(flags, options), top=flags.top, pairs=flags.pair, prefix=flags.prefix, **options), flags
    )


def profile(flags: Namespace, options: Options) -> str:
    """Describe each leaf or group by other columns of the input."""
    found = api.load(flags.model).profile(flags.input, flags.on, of=flags.of, **options)
    return _json(_records(found)) if flags.json else _table_text(found)


def items(flags: Namespace, options: Options) -> str | None:
    """Tabulate how each group or leaf ranks each item."""
    stats = api.load(flags.model, labels=flags.labels).item_stats(flags.of)
    most = None if flags.top is None and flags.output else check_whole("top", 10 if flags.top is None else flags.top)
    if most:
        stats = stats.head(most) if stats.columns[0] == "item" else stats.groupby(stats.columns[0]).head(most)
    if flags.output:
        _write(pa.Table.from_pandas(stats, preserve_index=False), flags)
        return None
    return _json(_records(stats)) if flags.json else _table_text(stats)


def report(flags: Namespace, options: Options) -> None:
    """Write the findings as one HTML file."""
    api.load(flags.model, labels=flags.labels).report(flags.output, flags.data, title=flags.title, **options)
    notice(f"Wrote {flags.output}.")


def sql(flags: Namespace, options: Options) -> str:
    """Print the tree as a SQL CASE expression."""
    return api.load(flags.model).to_sql(dialect=flags.dialect)


def simulate(flags: Namespace, options: Options) -> None:
    """Write synthetic rankings from a mixture of tastes."""
    output_format(flags.output, flags.output_format)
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
    rows, engine = check_whole("rankings", flags.rankings), read_options({"engine": flags.engine}).engine
    local = engine == "local" or engine == "auto" and rows * described.work <= _LOCAL_CELLS
    _write(described.table(rows) if local else described.frame(rows, get_session()), flags)


def nightly(flags: Namespace, options: Options) -> str:
    """Run the nightly job for one day."""
    from ..nightly import run

    yesterday = datetime.datetime.now(datetime.timezone.utc).date() - datetime.timedelta(days=1)
    record = run(flags.config, flags.date or yesterday, engine=flags.engine)
    if flags.json:
        return _json(record)
    drift = (
        "not tested"
        if record["drift_p_value"] is None
        else f"{'yes' if record['drift'] else 'no'} (p = {record['drift_p_value']:.2g})"
    )
    model = f"refitted ({record['refit_reason']})" if record["refitted"] else "kept"
    return (
        f"{record['date']}: {record['rows_used']:,} rows used, {record['rows_set_aside']:,} set aside. Drift: {drift}. "
        f"Model {model}, with leaves {record['leaf_ids']}. Published at {record['location']}"
    )
