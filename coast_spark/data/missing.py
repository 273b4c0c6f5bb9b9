"""Every word for a missing value. The less a cell could mean by a word, the more words stand for nothing there."""

from __future__ import annotations

NO_NAME = frozenset({"", "NULL", "null", "\\N", "NaN", "nan", "<NA>", "#N/A"})
"""In the place of a log's item or a title. Letter case counts, and 'None', 'NA' and 'Null' may be titles."""

NO_ID = NO_NAME | {"Null", "(null)", "None", "undefined", "NAN", "NaT", "NA", "N/A", "n/a"}
"""In the place of a person's id. Letter case counts: Nan is a name."""

# The others are in lower case, and match in any.

BLANKS = frozenset(word.lower() for word in NO_NAME) | {"na", "n/a", "-", "\u2013", "\u2014"}
"""In a cell that someone may have typed."""

NO_NUMBER = BLANKS | {word.lower() for word in NO_ID} | {".", "n.a.", "unranked"}
"""In the place of a number or a time."""

NO_ITEM_ATTRIBUTE = BLANKS | {"none", "unknown"}
"""In the place of an item's genre or brand."""

NO_CHOICE = frozenset({"undervote", "overvote", "skipped", "undervoted", "overvoted", "under vote", "over vote"})
"""Marks in the place of an item on a ballot. Unlike blanks, they are counted in a notice."""

NO_PLACE = NO_CHOICE | {
    *("dnf", "dsq", "dq", "dns", "dnq", "dnp", "nc", "ret", "retired", "disqualified"),
    *("not ranked", "no rank", "no ranking", "not rated", "no rating", "unrated"),
}
"""Marks in the place of a rank or a score."""
