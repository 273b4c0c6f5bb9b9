"""Every word for a missing value. The less a cell could mean by a word, the more words stand for nothing there."""

from __future__ import annotations

NO_NAME = frozenset({"", "NULL", "null", "\\N", "NaN", "nan", "<NA>", "#N/A"})
"""Words for a missing item or title in a log. Letter case counts, and 'None', 'NA' and 'Null' may be titles."""

NO_ID = NO_NAME | {"Null", "(null)", "None", "undefined", "NAN", "NaT", "NA", "N/A", "n/a"}
"""Words for a missing id of a person. Letter case counts: Nan is a name."""

# The others are in lower case, and match in any.

BLANKS = frozenset(word.lower() for word in NO_NAME) | {"na", "n/a", "-", "\u2013", "\u2014"}
"""Words for an empty cell, where someone may have typed it."""

NO_NUMBER = BLANKS | {word.lower() for word in NO_ID} | {".", "n.a.", "unranked"}
"""Words for a missing number or time."""

NO_ITEM_ATTRIBUTE = BLANKS | {"none", "unknown"}
"""Words for a missing genre or brand of an item."""

NO_CHOICE = frozenset({"undervote", "overvote", "skipped", "undervoted", "overvoted", "under vote", "over vote"})
"""Words that a ballot has in place of an item. Unlike blanks, they are counted in a notice."""

NO_PLACE = NO_CHOICE | {
    *("dnf", "dsq", "dq", "dns", "dnq", "dnp", "nc", "ret", "retired", "disqualified"),
    *("not ranked", "no rank", "no ranking", "not rated", "no rating", "unrated"),
}
"""Words that a result has in place of a rank or a score."""
