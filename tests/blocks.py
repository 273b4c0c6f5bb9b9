"""Blocks made directly, and a way to force either form on the whole library."""

from coast_spark.rankings import forms, joining, places
from coast_spark.rankings.block import place_type
from coast_spark.rankings.forms import Dense, places_from


def dense_block(ranks, weights=None, unranked="last"):
    return Dense(places_from(ranks).T.astype(place_type(ranks.shape[1])), weights, unranked == "unknown")


def force_form(monkeypatch, ragged):
    for module in (forms, joining, places):
        monkeypatch.setattr(module, "suits_ragged", lambda lengths, n_items: ragged)
