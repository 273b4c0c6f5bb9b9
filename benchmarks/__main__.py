"""`python -m benchmarks [NAME ...]`: the headline benchmarks, or the named ones or sets, such as `all` or `quality`."""

import sys

from . import (
    acting,
    attributes,
    calls,
    catalogue,
    chain,
    groups,
    headline,
    history,
    honesty,
    logs,
    long_tail,
    nights,
    people,
    quality,
    scale,
    scoring,
    speed,
    trust,
)
from .harness import hush

SPEED = [
    speed.kmeans,
    speed.screening,
    speed.transform,
    speed.variants,
    speed.sklearn,
    speed.startup,
    speed.grid,
    speed.median,
]
SCALE = [scale.rows, scale.items, scale.partitions, scale.long]
CATALOGUE = [catalogue.mixture, catalogue.tree, catalogue.growth, catalogue.tastes]
HONESTY = [honesty.one_taste, honesty.several, honesty.levels, honesty.power, honesty.intervals, honesty.chances]
QUALITY = [quality.size, quality.anomalies, quality.homogeneity, quality.groups, quality.segments]
NAMES = {"speed": SPEED, "scale": SCALE, "catalogue": CATALOGUE, "honesty": HONESTY, "quality": QUALITY}
NAMES["many"] = [groups.hundred, groups.finer]
NAMES["real"] = [groups.junk, groups.continuum, headline.steam, acting.next_items]
NAMES["acting"] = [acting.acting_speed]
NAMES["trust"] = [trust.halves, trust.stability, trust.probabilities]
NAMES["calls"] = calls.CALLS
NAMES["scoring"] = [scoring.predict, scoring.udf]
NAMES["logs"] = [logs.events, logs.two_columns, logs.text_ids, logs.one_heavy_person, logs.hundred_million]
NAMES["nights"] = [nights.replay, nights.replay_on_spark, nights.quiet_shop, nights.updating_night]
NAMES["history"] = [history.long_history]
NAMES["long_tail"] = [long_tail.long_tail]
NAMES["people"] = [people.few_comparisons, people.many_comparisons]
NAMES["attributes"] = [attributes.attribute_rules, attributes.attribute_speed]
NAMES["headline"] = [headline.real_logs, headline.mixed, logs.two_columns, calls.dataframe, calls.night]
NAMES["cluster"] = [headline.ten_times_mixed, chain.longest_chain]
NAMES["all"] = [calls.ten_million, calls.parquet, *SPEED, *SCALE, *CATALOGUE, attributes.attribute_speed]
NAMES["all"] += NAMES["logs"] + NAMES["many"] + NAMES["scoring"] + NAMES["acting"] + NAMES["cluster"]
NAMES["all"] += [headline.real_logs, headline.mixed, history.long_history]
NAMES |= {run.__name__: [run] for runs in NAMES.values() for run in runs}

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"Not a benchmark: {', '.join(unknown)}. The choices are {', '.join(NAMES)}.")
hush()
for name in sys.argv[1:] or ["headline"]:
    for run in NAMES[name]:
        print(f"\n== {run.__name__}: {run.__doc__}", flush=True)
        run()
