"""`python -m benchmarks [NAME ...]`: the speed and scale benchmarks, or the named ones, or `quality`."""

import sys

from . import quality, scale, speed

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
QUALITY = [quality.size, quality.anomalies, quality.homogeneity, quality.groups, quality.completion, quality.segments]
NAMES = {"speed": SPEED, "scale": SCALE, "quality": QUALITY} | {run.__name__: [run] for run in SPEED + SCALE + QUALITY}

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"Not a benchmark: {', '.join(unknown)}. The choices are {', '.join(NAMES)}.")
for name in sys.argv[1:] or ["speed", "scale"]:
    for run in NAMES[name]:
        print(f"\n== {run.__name__}: {run.__doc__}", flush=True)
        run()
