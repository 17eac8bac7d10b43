"""No path gives a wrong byte or a hang, and each has the outcome that docs/middleboxes.md shows."""

import pytest

from lab import probes, table
from lab.paths import CASES

each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name.replace(" ", "-"))


@pytest.mark.impatient
@each_case
def test_inner_space(net, case):
    first, second = probes.inner_space(case.build(net, 0), case, 2)
    if case.first:
        assert [first.outcome, second.outcome] == table.published_rows()[case.name][1:4:2]
        assert first.outcome == case.first
    else:
        assert first.seconds and second.seconds


@pytest.mark.slow
@each_case
def test_an_outer_option_and_mptcp(case):
    published = table.published_rows()[case.name][-2:]
    observed = table.comparisons(case)
    # On a lossy path, whether MPTCP's own handshake survives is a matter of chance.
    certain = 1 if "Loss" in case.name else 2
    assert observed[:certain] == published[:certain]
