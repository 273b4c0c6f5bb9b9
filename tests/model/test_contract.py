"""What every kind of model promises. Each has unequal and tiny segments, and goes through all that a user does."""

import json
import pickle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import coast_spark as cs
from coast_spark import nightly
from coast_spark.count.kernels import count_block
from coast_spark.formats.arrow_spark import to_spark
from coast_spark.model.segment import Batch, KMediansGroups, Leaves, MixtureGroups, segmentations
from coast_spark.runtime.options import ReadOptions
from coast_spark.scoring.score import Scorer, load_for


def population(seed, day, **shape):
    """Simulate tastes whose sizes fall steeply, to a few people."""
    rng = np.random.default_rng(seed)
    shares = [1, *np.sort(10 ** rng.uniform(-2, 0, rng.integers(2, 5)))[::-1]]
    rows = int(rng.integers(250, 600))
    phi = float(rng.uniform(0.05, 0.3))
    return cs.simulate(rows, components=len(shares), shares=shares, phi=phi, centre_seed=seed, seed=day, **shape)


def complete(seed, day):
    return population(seed, day, items=8)


def lists(seed, day):
    rows, rng = population(seed, day, items=1100, top=12), np.random.default_rng(day)
    return rows.assign(ranking=[order[: rng.integers(1, 13)] for order in rows["ranking"]])


def ballots(seed, day):
    rows, rng = population(seed, day, items=12), np.random.default_rng(day)
    cut = [order[: rng.integers(1, 13)] for order in rows["ranking"]]
    return rows.assign(ranking=cut, weight=rng.lognormal(0, 1, len(rows)))


def with_attributes(seed, day):
    rows, rng = complete(seed, day), np.random.default_rng(day)
    return rows.assign(age=20 + 15 * rows["component"] + rng.integers(18, size=len(rows)))


def ratings(seed, day):
    rows = population(seed, day, items=60, top=10, family="catalogue").explode("ranking")
    scores = 5 - rows.groupby("id").cumcount() // 2
    return pd.DataFrame({"user": rows["id"], "item": rows["ranking"].astype(str), "rating": scores}).reset_index(
        drop=True
    )


def comparisons(seed, day):
    rows, rng = complete(seed, day).iloc[:150], np.random.default_rng(day)
    pairs = [(row.id, *row.ranking[np.sort(rng.choice(8, 2, False))]) for row in rows.itertuples() for _ in range(8)]
    return pd.DataFrame(pairs, columns=["judge", "winner", "loser"])


KINDS = {
    "tree": (complete, {}),
    "large tree": (complete, {"max_leaves": 24}),
    "nearest medians": (complete, {"groups": 5}),
    "weighted ballots": (ballots, {"unranked": "unknown", "groups": 4}),
    "mixture": (lists, {"tree_items": 30}),
    "many groups": (lists, {"tree_items": 30, "groups": 8}),
    "tree of a catalogue": (lists, {"tree_items": 30, "max_leaves": 4}),
    "attributes": (with_attributes, {"split_on": ["age"], "groups": 4, "group_method": "mixture"}),
    "long table": (ratings, {}),
    "comparisons": (comparisons, {"user": "judge", "groups": 4}),
}


class Case(NamedTuple):
    kind: str
    options: dict
    days: dict  # the model is fitted on day 1
    model: cs.Model

    @property
    def fitted(self):
        return self.model._fitted


@pytest.fixture(scope="module", params=[0, pytest.param(1, marks=pytest.mark.long)])
def seed(request):
    return request.param


@pytest.fixture(scope="module", params=KINDS)
def case(request, seed):
    draw, options = KINDS[request.param]
    days = {day: draw(seed, day) for day in (1, 2)}
    return Case(request.param, options, days, cs.fit(days[1], **options))


@pytest.fixture(scope="module")
def training_block(case):
    with load_for(case.fitted, case.days[1], ReadOptions()) as population:
        sample = population.sample("lists")
        assert sample.is_everything
        return sample.block


def assert_survives_saving(model, data, path):
    model.save(path)
    loaded = cs.load(path)
    assert loaded.summary() == model.summary()
    pd.testing.assert_frame_equal(loaded.transform(data), model.transform(data), check_exact=True)
    assert loaded.report(None, data) == model.report(None, data)


def test_the_cases_have_the_segmentations_that_they_stand_for(case):
    of_groups = {"nearest medians": [KMediansGroups], "tree": [], "large tree": [], "tree of a catalogue": []}
    assert list(map(type, segmentations(case.fitted).values())) == [Leaves, *of_groups.get(case.kind, [MixtureGroups])]


def test_segments_describe_the_training_rankings_that_are_routed_to_them(case, training_block):
    for segmentation in segmentations(case.fitted).values():
        segments, positions = segmentation.segments(), segmentation.router()(training_block)
        assert [segment.id for segment in segments] == segmentation.ids
        assert len(set(segmentation.ids)) == len(segments)
        assert sum(segment.share for segment in segments) == pytest.approx(1)
        for position, segment in enumerate(segments):
            members = training_block.take(positions == position)
            assert segment.share == pytest.approx(members.total / training_block.total)
            assert segment.item_counts.weight == pytest.approx(members.total)
            np.testing.assert_allclose(
                segment.counts.before, count_block(members.only(segment.covered)).before, atol=1e-6
            )
            assert sorted(segment.order) == list(range(len(segment.covered)))
            assert segment.median.distortion == pytest.approx(segment.counts.distortion(segment.order))


def test_a_router_in_a_task_and_the_scores_agree(case, training_block):
    batch, scores = Batch.of(case.fitted, training_block), Scorer(case.fitted)(training_block)
    for of, segmentation in segmentations(case.fitted).items():
        router, assignment = pickle.loads(pickle.dumps(segmentation.router())), segmentation.assign(batch)
        routed = np.array(segmentation.ids)[router(training_block)]
        assert routed.tolist() == assignment.ids.tolist() == scores[of].tolist()
        assert (assignment.probabilities is not None) == segmentation.has_probabilities
        if segmentation.has_probabilities:
            assert 1 / len(segmentation.ids) <= assignment.probabilities.min() <= assignment.probabilities.max() <= 1


def test_scores_follow_the_schema_and_do_not_depend_on_the_batch(case, training_block):
    scorer, half = Scorer(case.fitted, 0.05), training_block.n_people // 2
    whole = scorer(training_block)
    parts = [scorer(training_block.take_people(people)) for people in (slice(half), slice(half, None))]
    assert list(whole) == scorer.schema.names
    for name, values in whole.items():
        np.testing.assert_array_equal(values, np.concatenate([part[name] for part in parts]), name)


def plain(frame):
    """The rows of a frame, each as a dict of Python values."""
    return pa.Table.from_pandas(frame, preserve_index=False).to_pylist()


class People(NamedTuple):
    """Some people of the second day, and what `transform` says of them in process."""

    rows: pd.DataFrame
    key: str
    are_gathered: bool  # each has several rows
    options: dict
    expected: dict  # by key


@pytest.fixture(scope="module")
def people(case):
    spec, rows = case.fitted.spec, case.days[2]
    (key,) = spec.person_columns or ["id"]
    rows = rows[rows[key].isin(rows[key].unique()[:12])]
    options = {"anomaly_rate": 0.2, "probabilities": bool(case.fitted.groups and case.fitted.groups.tastes)}
    scored = case.model.transform(rows, per="person" if spec.person_columns else "row", **options)
    names = [name for name in scored.columns if name not in rows.columns and not name.endswith("_name")]
    expected = dict(zip(scored[key], plain(scored[names])))
    assert len(expected) == 12 and ("group_probabilities" in names) == options["probabilities"]
    return People(rows, key, bool(spec.person_columns), options, expected)


def test_predict_gives_what_transform_gives(case, people):
    for key, rows in people.rows.groupby(people.key):
        forms = [rows, plain(rows)] if people.are_gathered else [rows, plain(rows)[0], rows.iloc[0]]
        if case.fitted.spec.columns == ("ranking",) and not case.fitted.by_attributes:
            forms += [rows["ranking"].iloc[0], list(rows["ranking"].iloc[0])]
        for form in forms:
            assert case.model.predict(form, **people.options) == people.expected[key]


@pytest.mark.long
@pytest.mark.oldest
@pytest.mark.parametrize("seed", [0], indirect=True)
def test_the_udf_and_transform_on_spark_give_what_transform_gives(case, people, spark):
    from pyspark.sql import functions as f

    spec, frame = case.fitted.spec, to_spark(pa.Table.from_pandas(people.rows, preserve_index=False), spark)
    scored = case.model.transform(frame, per="person", **people.options)
    arguments = [*spec.columns, *spec.attribute_names]
    if people.are_gathered:
        collected = f.collect_list(f.struct(*(name for name in spec.columns if name != people.key))).alias("rows")
        scored, arguments = scored.join(frame.groupBy(people.key).agg(collected), people.key), ["rows"]
    found = scored.withColumn("by_udf", case.model.udf(**people.options)(*arguments)).collect()
    assert len(found) == len(people.expected)
    for row in found:
        expected = people.expected[row[people.key]]
        assert {name: row[name] for name in expected} == expected
        assert {name: value for name, value in row["by_udf"].asDict().items() if value is not None} == expected


@pytest.mark.quick_cases("tree-0", "mixture-0", "many groups-0", "attributes-0", "long table-0")
@pytest.mark.usefixtures("no_pictures")
def test_save_load_score_prune_report_and_two_nights(case, tmp_path):
    _, options, days, model = case
    assert_survives_saving(model, days[2], tmp_path / "m.json")
    assert_survives_saving(cs.load(tmp_path / "m.json").prune(leaves=1), days[2], tmp_path / "m.json")

    settings = "".join(f"{name} = {json.dumps(value)}\n" for name, value in options.items())
    config = tmp_path / "n.toml"
    config.write_text(f'input = "{tmp_path}/{{date}}.parquet"\noutput = "{tmp_path}/out"\n[options]\n{settings}')
    for day, rows in days.items():
        rows.to_parquet(tmp_path / f"2026-03-0{day}.parquet")
        run = nightly.run(config, f"2026-03-0{day}")
        published = pd.read_parquet(f"{run['location']}/assignments.parquet")
        scored = cs.load(f"{run['location']}/model.json").transform(rows)
        assert published[["leaf", "anomaly_score"]].equals(scored[["leaf", "anomaly_score"]])
