import itertools
import shutil

import pytest

import coast_spark as cs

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


@pytest.mark.parametrize("width", [1200, 375])
def test_the_report_in_a_browser(model, data, tmp_path, width):
    api = pytest.importorskip("playwright.sync_api")
    browser_path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser_path is None:
        pytest.skip("Chromium is not on the PATH")
    report = tmp_path / "report.html"
    model.report(report, data, title=HOSTILE[0])
    faults, requests = [], []
    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_page(
            viewport={"width": width, "height": 800}
        )
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda fault: faults.append(fault))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report.as_uri())
        leaf = page.locator("details.leaf").first
        assert not leaf.locator("ol").is_visible()
        leaf.locator("summary").click()
        assert leaf.locator("li").all_inner_texts() == [
            name.replace("\x07", "\ufffd") for name in model.leaves["median"][0]
        ]
        assert page.inner_text("h1") == HOSTILE[0]
        assert "4 kinds of rankers" in page.inner_text(".lead")
        assert page.evaluate("document.images.length > 5 && [...document.images].every(image => image.naturalWidth)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert faults == []
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]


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


@pytest.mark.parametrize("leaves", [1, 40])
def test_the_labels_of_a_tree_neither_meet_nor_leave_the_figure(plot, leaves):
    names = [f"A rather long product name, which goes on and on, number {at}" for at in range(12)]
    ax = plot.tree(cs.fit(cs.simulate(800, items=names, phi=0.8), max_leaves=leaves))
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent().padded(-1) for label in ax.texts]
    assert len(boxes) >= 3 * leaves
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
