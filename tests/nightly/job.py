"""A nightly job in a test's folder."""

from pathlib import Path

import numpy as np
import pandas as pd

import coast_spark as cs
from coast_spark import nightly

ITEMS = list("abcdefgh")
KEPT = [list("abcdefgh"), list("hgfedcba")]  # the centres of two tastes that last
OLD = list("dhbfagce")  # the centre of a third taste, by default
NEW = list("ecgafbhd")  # one to take its place
READING = '[options]\nlayout = "events"\ncolumn = ["person", "item"]\ntree_items = 10\nmedian = "borda"\n'


class Job:
    def __init__(self, folder, output=None, extra=""):
        self.folder, self.output, self.config = folder, output or folder / "out", folder / "nightly.toml"
        self.config.write_text(f'input = "{folder}/in-{{date}}.parquet"\noutput = "{self.output}"\n{extra}')

    def day(self, number, centres=(*KEPT, OLD), items=ITEMS, rows=600, bad=0):
        data = cs.simulate(rows, items=items, components=list(centres), phi=0.2, seed=number)
        data.loc[: bad - 1, "ranking"] = None
        data.to_parquet(self.folder / f"in-2026-03-{number:02}.parquet")
        return f"2026-03-{number:02}"

    def run(self, date, **flags):
        return nightly.run(self.config, date, **flags)

    def command(self, date):
        return ["nightly", "--config", str(self.config), "--date", date]

    def files(self):
        return {path: path.read_bytes() for path in Path(self.output).rglob("*") if path.is_file()}


def ids(record):
    return {
        "".join(leaf["median"]): leaf["id"] for leaf in cs.load(f"{record['location']}/model.json").summary()["leaves"]
    }


def purchases(day, tastes, visiting=0.5):
    """Each taste buys its own 30 items, the first most often. `tastes` is by person."""
    rng = np.random.default_rng(day)
    people = np.repeat(tastes.index[rng.random(len(tastes)) < visiting], 5)
    items = 30 * tastes[people].to_numpy() + np.minimum(rng.geometric(0.15, len(people)) - 1, 29)
    return pd.DataFrame({"person": people, "item": [f"sku{item}" for item in items]})


class Shop(Job):
    def __init__(self, folder, settings="", options="groups = 3"):
        super().__init__(folder, extra=f"{settings}\n{READING}{options}\n")
        self.tastes = pd.Series(np.repeat([0, 1, 2], [120, 70, 40]))

    def open(self, day, **more):
        (rows := purchases(day, self.tastes, **more)).to_parquet(self.folder / f"in-2026-03-{day:02}.parquet")
        return rows

    def night(self, day, **flags):
        return self.run(f"2026-03-{day:02}", **flags)


def table(record, name):
    return pd.read_parquet(f"{record['location']}/{name}.parquet")


def alerts(record):
    return [(alert["kind"], alert["about"]) for alert in record["alerts"]]
