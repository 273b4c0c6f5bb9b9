"""What a folder's past costs the nightly job. Each measurement is a process of its own, as a scheduler would start."""

from __future__ import annotations

import datetime
import json
import shutil
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

from coast_spark import nightly

from .harness import hush, race, report, require, timed
from .nights import RETAIL, new_job

_TONIGHT = datetime.date(2011, 11, 11)
_REAL_NIGHTS = 10
_ROUNDS = 7


def _with_earlier_runs(config: Path, total: int) -> Path:
    """A copy of a job, whose real records are repeated on earlier dates. Those runs' folders are there, and empty."""
    copy = new_job(f"history-{total}", RETAIL)
    output = copy.parent / "published"
    shutil.copytree(config.parent / "published", output, symlinks=True)
    records = [json.loads(path.read_text()) for path in sorted((output / "commits").iterdir())]
    for number in range(len(records), total - 1):
        date = str(_TONIGHT - datetime.timedelta(number + 2))
        run = f"{date}_20110101T{total - number:012}_abcdef"
        record = records[number % len(records)] | {"run": run, "date": date}
        (output / "commits" / f"{run}.json").write_text(json.dumps(record))
        for below in ("runs", "models"):
            (output / below / run).mkdir()
    nightly.run(copy, _TONIGHT - datetime.timedelta(1))  # the last record, and the history of all
    return copy


def _apart(call: str, config: Path) -> dict[str, float]:
    """The seconds of one call and its process's peak memory. The folder is then put back as it was."""
    output, saved = config.parent / "published", config.parent / "saved"
    shutil.copytree(output, saved, symlinks=True)
    printed = subprocess.check_output([sys.executable, "-m", __name__, call, str(config)])
    shutil.rmtree(output)
    saved.rename(output)
    return json.loads(printed)


def long_history() -> None:
    """The retail job's night and `nightly.latest`, in a folder of 1,000 records against one of 10."""
    config = new_job("history", RETAIL)
    for ago in range(_REAL_NIGHTS, 1, -1):
        nightly.run(config, _TONIGHT - datetime.timedelta(ago))
    configs = {f"{total} records": _with_earlier_runs(config, total) for total in (1000, _REAL_NIGHTS)}
    largest = max(path.stat().st_size for path in (config.parent / "published" / "commits").iterdir())
    report("the largest record, in kB", largest / 1000)
    for call in ("night", "latest"):
        rounds = [{name: _apart(call, each) for name, each in configs.items()} for _ in range(_ROUNDS)]
        for measure in ("seconds", "MB"):
            many, few = (statistics.median(each[name][measure] for each in rounds) for name in configs)
            report(f"{call}, {measure}", many / few, f"{many:.4g} against {few:.4g}", most=1.2)
    calls = {name: partial(nightly.latest, each.parent / "published") for name, each in configs.items()}
    seconds, found = race(calls, rounds=101)
    require({run["date"] for run in found.values()} == {str(_TONIGHT - datetime.timedelta(1))}, "the current run")
    many, few = (1000 * seconds[name] for name in configs)
    report("latest, called again in one process, ms", many / few, f"{many:.3g} against {few:.3g}", most=1.2)


if __name__ == "__main__":
    hush()
    call, config = sys.argv[1], Path(sys.argv[2])
    if call == "night":
        seconds, run = timed(lambda: nightly.run(config, _TONIGHT))
        require(run["refitted"] and run["people"]["stayed"], "a night that builds on the last")
    else:
        seconds, run = timed(lambda: nightly.latest(config.parent / "published"))
    # On Linux, `getrusage` would give the parent's peak if that is higher.
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    print(json.dumps({"seconds": seconds, "MB": int(peak) / 1024}))
