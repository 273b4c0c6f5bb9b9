"""The tree over people's attributes: `bins` cuts their values, `histograms` sums the rankings in each bin,
`search` finds an attribute's best question, `chance` says whether it is real, and `grow` builds the tree."""
