"""Renders a model's profile (`describe.profile`) and the other results.

`summary` gives plain values, `text` sentences, `printed` a model as text, and `sql` the tree as a CASE expression.
`page` puts the HTML report together from `sections`, `cards`, `item_index` and `markup`. `charts` has the numbers that
the page and `plots` both draw. Only `plots` and `canvas` import matplotlib, which is optional: import them late.
"""
