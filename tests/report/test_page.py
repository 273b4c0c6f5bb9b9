import itertools
import shutil
from pathlib import Path

import pytest

import coast_spark as cs
from benchmarks.populations import with_attributes
from tests.nightly.job import KEPT, NEW, OLD, Job

HOSTILE = [
    "<script>alert(1)</script>",
    '"><img src=x onerror=alert(2)>',
    r"$\frac$ and $5",
    "`tick` \\",
    "it's &amp;",
    "緑茶\x07",
]
pytestmark = pytest.mark.filterwarnings("ignore:Glyph .* missing")


@pytest.fixture(scope="module")
def data():
    return cs.simulate(600, items=HOSTILE, components=3, phi=0.3)


@pytest.fixture(scope="module")
def model(data):
    return cs.fit(data, max_leaves=4, groups=3)


def test_notebook_views_keep_names_as_text(model, data):
    for result in (model, cs.compare(data[:300], data[300:]), model.explain(HOSTILE)):
        html = result._repr_html_()
        assert "&lt;script&gt;" in html or "&lt;img" in html
        assert "<script" not in html and "<img" not in html
        assert "\x07" not in html + str(result)


# Every piece of text that is shown: whether it is large enough, inside the page and its cell, and clear of the others.
FAULTS_OF_LAYOUT = """() => {
    const faults = [], boxes = [], texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
    while (texts.nextNode()) {
        const text = texts.currentNode, parent = text.parentElement, range = document.createRange();
        if (!text.data.trim() || !parent.checkVisibility()) continue;
        if (parseFloat(getComputedStyle(parent).fontSize) < 12) faults.push("small: " + text.data);
        const cell = (parent.closest("td, th, .card") || document.documentElement).getBoundingClientRect();
        range.selectNodeContents(text);
        for (const box of range.getClientRects()) {
            if (box.left < cell.left - 1 || box.right > cell.right + 1) faults.push("outside: " + text.data);
            boxes.push([box, text.data]);
        }
    }
    boxes.forEach(([a, first], at) => boxes.slice(at + 1).forEach(([b, second]) => {
        const across = Math.min(a.right, b.right) - Math.max(a.left, b.left);
        const down = Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top);
        if (across > 1 && down > 4) faults.push(first + " / " + second);
    }));
    return faults;
}"""


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("Chromium is not on the PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def opened(browser, report, width):
    """The page with everything unfolded, once it has shown no error, no request and no fault of layout."""
    page, faults, requests = browser.new_page(viewport={"width": width, "height": 800}), [], []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())
    assert not page.locator(".segment ol").first.is_visible()
    page.evaluate("document.querySelectorAll('details').forEach(details => details.open = true)")
    assert page.evaluate(FAULTS_OF_LAYOUT) == []
    assert page.evaluate("[...document.images].every(image => image.naturalWidth)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert faults == []
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
    return page


@pytest.mark.parametrize("width", [1200, 375])
def test_the_report_in_a_browser(browser, model, data, tmp_path, width):
    labels = {HOSTILE[4]: "</td><svg onload=alert(3)>"}
    largest = model.leaves.sort_values("weight").iloc[-1]
    data = data.assign(**{"<i>team": data["component"].map(lambda at: f"<img src=y{at}>")})
    model.named({largest["id"]: "</style><b>x"}).report(tmp_path / "r.html", data, title=HOSTILE[0], labels=labels)
    page = opened(browser, tmp_path / "r.html", width)
    shown = [labels.get(name, name).replace("\x07", "\ufffd") for name in largest["median"]]
    assert page.locator(".segment").first.locator("ol li").all_inner_texts() == shown
    assert page.inner_text("h1") == HOSTILE[0]
    assert '4 kinds of rankers. The largest is "</style><b>x"' in page.inner_text(".lead")
    assert "<i>team is <img src=y" in page.inner_text(".segment")
    assert page.locator(".overview table").bounding_box()["y"] < 400


@pytest.mark.parametrize("case", ["one", "forty", "attributes", "catalogue", "families", "nights"])
@pytest.mark.long
def test_other_reports_at_both_widths(browser, tmp_path, case):
    report = tmp_path / "report.html"
    if case == "nights":
        job = Job(tmp_path, extra='[names]\n0 = "<b>first"')
        records = [job.run(job.day(day, [*KEPT, OLD if day < 3 else NEW])) for day in (1, 2, 3)]
        report = Path(records[-1]["location"]) / "report.html"
    elif case == "attributes":
        data = with_attributes(1500, items=HOSTILE)
        data = data.assign(**{HOSTILE[0]: data["country"].map(dict(zip("ABCDEF", HOSTILE)))})
        cs.fit(data, split_on=["age", HOSTILE[0], "shop"], max_leaves=5).report(report, data)
    elif case == "families":
        data = cs.simulate(900, items=100, components=13, family="catalogue", phi=0.1)
        genres = {f"item_{at}": {HOSTILE[0]: HOSTILE[at % 6]} for at in range(100)}
        options = {"groups": 13, "max_leaves": 2, "tree_items": 10, "median": "borda"}
        cs.fit(data, item_attributes=genres, **options).report(report)
    elif case == "catalogue":
        cs.fit(cs.simulate(1500, items=2000, components=9, phi=0.2), groups=9, max_leaves=2).report(report)
    else:
        names = [f"{at}: a rather long product name, which goes on and on" for at in range(14)]
        cs.fit(cs.simulate(800, items=names, phi=0.8), max_leaves=1 if case == "one" else 40).report(report)
    for width in (1200, 375):
        page = opened(browser, report, width)
    if case == "families":
        page.reload()
        page.locator(".index summary").first.click()
        link = page.locator(".index a").first
        group = page.locator(link.get_attribute("href"))
        assert not group.is_visible()
        link.click()
        assert group.is_visible()
    if case == "nights":
        assert page.locator(".shares .columns > div").count() == 3
        assert "Items that rose and fell" in page.inner_text("main")


@pytest.fixture
def plot():
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    from coast_spark import plot

    yield plot
    pyplot.close("all")


def test_every_plot_draws_on_the_given_axes_and_a_leaf_keeps_its_colour(plot, model, data):
    from matplotlib import pyplot
    from matplotlib.colors import to_hex

    figure, axes = pyplot.subplots(7, figsize=(9, 28))
    calls = [
        (plot.tree, model),
        (plot.dd, model, data),
        (plot.bump, model),
        (plot.curve, model, data),
        (plot.pairs, model, 1),
    ]
    calls += [(plot.co_membership, model, data), (plot.drift, cs.compare(data[:300], data[300:]))]
    assert [draw(*inputs, ax=ax) for (draw, *inputs), ax in zip(calls, axes)] == list(axes)
    figure.canvas.draw()  # fails if a name is taken for mathematics
    bars = [to_hex(bar.get_facecolor()) for bar in axes[0].patches]
    assert len(set(bars)) == 4
    assert bars == [to_hex(dots.get_facecolor()[0]) for dots in axes[1].collections[::2]]


def test_the_reports_pictures_as_plots(plot, model, data, tmp_path):
    job = Job(tmp_path)
    records = [job.run(job.day(day)) for day in (1, 2)]
    history, overview = plot.history(job.output), plot.overview(model, of="group")
    assert list(history.lines[0].get_ydata()) == [record["leaf_shares"][0] for record in records]
    assert [label.get_text().endswith(")") for label in overview.get_yticklabels()] == [False, True, True, True]
    movers = plot.movers(cs.compare(data[data["component"] == 0], data[data["component"] == 1]))
    for ax in (movers, plot.segment(model, 0)):
        assert ax.patches[0].get_width() > 0 > ax.patches[-1].get_width()
        ax.figure.canvas.draw()
    overview.figure.canvas.draw()


@pytest.mark.parametrize("leaves", [1, 40])
@pytest.mark.long
def test_the_labels_of_a_tree_neither_meet_nor_leave_the_figure(plot, leaves):
    names = [f"A rather long product name, which goes on and on, number {at}" for at in range(12)]
    ax = plot.tree(cs.fit(cs.simulate(800, items=names, phi=0.8), max_leaves=leaves))
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent().padded(-1) for label in ax.texts]
    assert len(boxes) >= 3 * leaves
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_long_names_stay_inside_every_figure(plot):
    names = [f"A rather long product name, which goes on and on, number {at}" for at in range(8)]
    data = cs.simulate(800, items=names, components=4, phi=0.4)
    model = cs.fit(data, max_leaves=4)
    comparison = cs.compare(data[data["component"] == 0], data[data["component"] > 0], model)
    drawn = [draw(model) for draw in (plot.overview, plot.curve, plot.bump, plot.pairs)]
    drawn += [plot.segment(model, 0), plot.dd(model, data), plot.co_membership(model, data)]
    drawn += [plot.movers(comparison), plot.drift(comparison)]
    for figure in (ax.figure for ax in drawn):
        figure.canvas.draw()
        assert all(figure.bbox_inches.contains(*corner) for corner in figure.get_tightbbox().corners())
