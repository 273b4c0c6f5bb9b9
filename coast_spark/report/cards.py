"""A card for each segment: a small chart, at most three sentences, and its details folded away."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from ..analysis.contrast import contrast
from ..analysis.diagnostics import cell_diagnostics
from ..analysis.who import Trait
from ..model.fitted import Firmness
from ..runtime.errors import counted, percent
from .digest import SHOWN_SEGMENTS, Bar, Digest, Portrait
from .markup import Html, bullets, chip, folded, join, note, tag
from .palette import ABOVE, BELOW

_MOST_CARDS, _ORDER_OF_A_CATALOGUE, _CLOSE_CALLS = 6 * SHOWN_SEGMENTS, 20, 5
_SHORT_RULE = 200  # characters; a longer one is folded away
_FIRM, _WEAK = 0.85, 0.6  # Hennig's bounds for a highly stable cluster, and for one not to be trusted


def diverging(bars: Sequence[Bar], between: str) -> Html:
    """Bars to the right or the left of a line, each with its two amounts."""
    rows = []
    for bar in bars:
        side, tint = ("left", ABOVE) if bar.length > 0 else ("right", BELOW)
        drawn = tag("div", style=f"{side}:50%;width:{abs(bar.length) / 2:.1%};background:{tint}")
        amounts = tag("span", tag("b", bar.own), f" {between} {bar.others}")
        rows.append(join(tag("span", bar.item), tag("div", drawn, class_="axis"), amounts))
    return tag("div", *rows, class_="bars")


def _chart(digest: Digest, portrait: Portrait) -> Html:
    if not (bars := digest.bars(portrait)):
        return Html()
    caption = tag("figcaption", f"{digest.bar_meaning.capitalize()}, here vs everyone else")
    return tag("figure", caption, diverging(bars, "vs"))


def _firmness_badge(firmness: Firmness) -> Html:
    word = "firm" if firmness.stability >= _FIRM else "fairly firm" if firmness.stability >= _WEAK else "weak"
    return tag(
        "span", f"{word}: stability {firmness.stability:.2f}", class_="badge weak" if word == "weak" else "badge"
    )


def _full_stop(ending: str) -> str:
    return "" if ending.endswith(".") else "."


def _rule(rule: str) -> Html:
    return tag("p", "Who: ", tag("i", rule), _full_stop(rule))


def _sentences(digest: Digest, portrait: Portrait, traits: Sequence[Trait]) -> Iterator[Html]:
    if best := [digest.fitted.label(name) for name in portrait.order[:3]]:
        yield tag(
            "p", "They prefer ", tag("b", best[0]), *(f", then {item}" for item in best[1:]), _full_stop(best[-1])
        )
    else:
        yield tag("p", "They rank none of these items.")
    if portrait.rule and len(portrait.rule) <= _SHORT_RULE:
        yield _rule(portrait.rule)
    elif not portrait.segment.is_everyone and not digest.bars(portrait):
        yield tag("p", "On no item do they clearly differ from everyone else.")
    if traits:
        yield tag("p", "Among them, ", "; ".join(map(str, traits[:2])), ".")


def _close_calls(digest: Digest, portrait: Portrait, shown: list[str]) -> Iterator[Html]:
    fitted = digest.fitted
    checks = cell_diagnostics(fitted, portrait.segment.rule, 0.95)
    if portrait.rule and not portrait.firmness:
        yield note(f"Its true share is likely {percent(checks['weight_low'])} to {percent(checks['weight_high'])}.")
    pairs = [(fitted.label(upper), fitted.label(lower)) for upper, lower in checks["too_close"]]
    if close := [f"{upper} and {lower}" for upper, lower in pairs if lower in shown]:
        more = f", and {len(close) - _CLOSE_CALLS} more" if len(close) > _CLOSE_CALLS else ""
        yield note("Too close to call: ", "; ".join(close[:_CLOSE_CALLS]), more, ".")


def _details(digest: Digest, portrait: Portrait, traits: Sequence[Trait]) -> Iterator[Html]:
    fitted, segment, counts = digest.fitted, portrait.segment, portrait.segment.counts
    assert segment.median
    if portrait.rule and len(portrait.rule) > _SHORT_RULE:
        yield _rule(portrait.rule)
    proof = "" if segment.median.optimal else ", which is the best found but not proved the best"
    yield note(
        f"{counted(counts.weight, 'ranking')}. On average one reverses "
        f"{counts.reversed_pairs(segment.median.distortion):,.1f} of the {counts.stated_pairs:,.0f} pairs that it "
        f"puts in order, against this consensus{proof}:"
    )
    shown = list(map(fitted.label, portrait.order[: _ORDER_OF_A_CATALOGUE if fitted.open_ended else None]))
    yield tag("ol", *(tag("li", name) for name in shown))
    if len(shown) < len(portrait.order):
        yield note(f"And {len(portrait.order) - len(shown):,} more.")
    if portrait.of == "leaf":
        yield from _close_calls(digest, portrait, shown)
    if not segment.is_everyone:
        yield note(contrast(digest.describer, segment, 5)["text"])
        if firmness := portrait.firmness:
            yield note(
                f"On resamples its share runs from {percent(firmness.share_low)} to {percent(firmness.share_high)}."
            )
    if len(traits) > 2:
        yield bullets(map(str, traits[2:]))


def _card(digest: Digest, portrait: Portrait, traits: Sequence[Trait]) -> Html:
    facts = [chip(portrait.of, portrait.id), " ", tag("b", percent(portrait.segment.share)), " of rankings "]
    if portrait.firmness and not portrait.segment.is_everyone:
        facts.append(_firmness_badge(portrait.firmness))
    return tag(
        "section",
        tag("h3", portrait.name),
        tag("div", *facts, class_="facts"),
        _chart(digest, portrait),
        *_sentences(digest, portrait, traits),
        folded("Details", *_details(digest, portrait, traits)),
        class_="card segment",
    )


def cards(digest: Digest, who: Mapping[int, Sequence[Trait]]) -> Iterator[Html]:
    deck = [_card(digest, portrait, who.get(portrait.id, ())) for portrait in digest.portraits[:_MOST_CARDS]]
    yield tag("div", *deck[:SHOWN_SEGMENTS], class_="cards")
    if rest := deck[SHOWN_SEGMENTS:]:
        yield folded(counted(len(rest), "smaller segment"), tag("div", *rest, class_="cards"), class_="deck")
    if who and not any(who.values()):
        yield note("No other column of the data tells these segments apart.")
    if any(portrait.firmness for portrait in digest.portraits) and len(deck) > 1:
        yield note(
            "Stability is how well a segment's members stay together when the people are resampled: 1 is always."
        )
