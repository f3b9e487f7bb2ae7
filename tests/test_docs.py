"""The manual's links lead somewhere, and its reference is that of `--help`."""

import doctest
import re
from pathlib import Path

import pytest

from graem_dask import GRAEM
from graem_dask._cli.commands import graem as commands
from tests import api_reference
from tests.cli_reference import reference

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def test_the_reference_is_in_step_with_help(graem):
    written = (ROOT / "docs/cli.md").read_text()
    assert written == reference(), "run `make docs`"
    for name in commands.commands:
        flags = set(re.findall(r"^  (?:-\w, )?(--[a-z-]+)", graem(name, "--help").out, re.M))
        assert {flag for flag in flags if flag not in written} <= {"--help"} < flags


def test_the_api_reference_is_in_step_and_leaves_nothing_out():
    assert (ROOT / "docs/api.md").read_text() == api_reference.reference(), "run `make docs`"
    parts = api_reference.sections()[1]
    parameters, attributes = (
        {name for names, *_ in api_reference.entries(parts[title]) for name in names}
        for title in ("Parameters", "Attributes")
    )
    fitted = GRAEM(ridge=1).fit([(1, 1, 3), (1, 2, 4), (2, 1, 5)])
    assert parameters == fitted.get_params().keys()
    assert attributes == {name for name in vars(fitted) if name.endswith("_")}
    methods = {name for name in dir(GRAEM) if not re.match("_|[gs]et_", name)}
    assert methods == {*api_reference.METHODS}


def test_the_example_in_the_estimators_help_runs():
    example = doctest.DocTestParser().get_doctest(GRAEM.__doc__, {}, "GRAEM", None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried > failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
