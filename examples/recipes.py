"""`make demo`: the favourite recipes of 200,000 made-up people, from a catalogue of 1,296, on local Spark."""

import itertools
import logging
import random
from pathlib import Path

import numpy as np
import pandas as pd

import coast_spark as cs

STYLES = [
    "Classic",
    "Quick",
    "Spiced",
    "Rustic",
    "Roasted",
    "Summer",
    "Winter",
    "Sunday",
    "Smoky",
    "Vegan",
    "Creamy",
    "Crispy",
]
FLAVOURS = [
    "lemon",
    "ginger",
    "pumpkin",
    "coconut",
    "almond",
    "apple",
    "carrot",
    "sesame",
    "honey",
    "walnut",
    "plum",
    "fennel",
]
TASTES = [["curry", "noodles", "stew"], ["cake", "tart", "scones"], ["salad", "soup", "bowl"]]
TITLE = "Favourite recipes"


def favourites(people: int, shares: list[float], seed: int) -> pd.DataFrame:
    """Top-10 lists from three tastes, with an age and a plan that go with them."""
    recipes = [" ".join(words) for words in itertools.product(STYLES, FLAVOURS, itertools.chain(*TASTES))]
    random.Random(0).shuffle(recipes)
    orders = [sorted(recipes, key=lambda recipe: recipe.split()[-1] not in dishes) for dishes in TASTES]
    lists = cs.simulate(
        people, items=recipes, components=orders, shares=shares, family="catalogue", phi=0.6, seed=seed, centre_seed=0
    )
    rng, taste = np.random.default_rng(seed), lists["component"]
    return pd.DataFrame(
        {
            "user_id": lists["id"],
            "age": rng.integers(18, 50, people) + np.where(taste == 1, 18, 0),
            "plan": np.where(rng.random(people) < np.where(taste == 2, 0.7, 0.2), "paid", "free"),
            "favourites": lists["ranking"],
        }
    )


def main() -> None:
    print("These lists are synthetic: three made-up tastes in recipes, with noise.")
    Path("out").mkdir(exist_ok=True)
    favourites(200_000, shares=[5, 3, 2], seed=1).to_parquet("out/recipes.parquet")

    print("\n== What kinds of people are there? Nothing is given but the file.\n", flush=True)
    model = cs.fit("out/recipes.parquet", engine="spark")
    print("", model, sep="\n")
    logging.getLogger("coast_spark").setLevel(logging.WARNING)  # the other inputs are read as that one was

    print("\n== What would a new user who likes Quick lemon cake choose next?\n")
    print(*model.complete([["Quick lemon cake"]], top=3)["next_items"][0], sep="\n")

    print("\n== Does next month (B) differ from this one (A)?\n")
    print(cs.compare(favourites(20_000, [5, 3, 2], seed=2), favourites(20_000, [4, 3, 3], seed=3), model))

    model.report("out/recipes.html", "out/recipes.parquet", title=TITLE)
    print("\n== Who are they, and which lists are odd? Open out/recipes.html.")


if __name__ == "__main__":
    main()
