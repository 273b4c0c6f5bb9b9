"""A nightly job in a test's folder."""

from pathlib import Path

import coast_spark as cs
from coast_spark import nightly

ITEMS = list("abcdefgh")
KEPT = [list("abcdefgh"), list("hgfedcba")]  # the centres of two tastes that last
OLD = list("dhbfagce")  # the centre of a third taste, by default
NEW = list("ecgafbhd")  # one to take its place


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
