"""Blocks made directly, and a way to force either form on the whole library."""

from coast_spark.data import block as forms
from coast_spark.data import block as joining
from coast_spark.data.block import Dense, place_type, places_from
from coast_spark.ingest import parse as places


def dense_block(ranks, weights=None, unranked="last"):
    return Dense(places_from(ranks).T.astype(place_type(ranks.shape[1])), weights, unranked == "unknown")


def force_form(monkeypatch, ragged):
    for module in (forms, joining, places):
        monkeypatch.setattr(module, "suits_ragged", lambda lengths, n_items: ragged)
