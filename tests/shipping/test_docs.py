"""What the docs point to exists."""

import re

import pytest

from harness import build

PAGES = [build.SOURCE / "README.md", *sorted(build.SOURCE.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_conformance_cites_real_tests():
    def exists(directory, name):
        return any(re.search(rf"\b(test_)?{name}\b", path.read_text())
                   for path in (build.TESTS / directory).rglob("*") if path.suffix in (".c", ".py"))

    cited = re.findall(r"`(\w+)/(\w+)`", (build.SOURCE / "docs/conformance.md").read_text())
    assert cited and not [test for test in cited if not exists(*test)]
