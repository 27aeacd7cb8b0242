"""A short form of scripts/check_collinear.py."""

import pytest

from scripts import check_collinear
from tests.baselines.linear.helpers import NAMES

pytestmark = pytest.mark.optimised


@pytest.mark.parametrize("name", NAMES)
def test_learns_in_float32_on_dependent_duplicate_and_collinear_features(name):
    assert (check_collinear.late_regret(name, 20_000, runs=2) <= check_collinear.LIMIT).all()
