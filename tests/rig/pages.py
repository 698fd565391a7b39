"""What the dashboard's page shows, as the browser has it."""

from itertools import combinations


def boxes(page, selector):
    """Of the elements that have text."""
    found = page.eval_on_selector_all(
        selector, "all => all.map(e => [e.textContent, e.getBoundingClientRect().toJSON()])"
    )
    return [(text, box) for text, box in found if text]


def assert_apart(found):
    for (one, a), (other, b) in combinations(found, 2):
        apart = a["right"] <= b["left"] or b["right"] <= a["left"] or a["bottom"] <= b["top"] or b["bottom"] <= a["top"]
        assert apart, (one, other)


def traces(page, chart):
    return page.evaluate(f"document.getElementById('chart-{chart}').data?.map(each => [each.name, each.y])") or []
