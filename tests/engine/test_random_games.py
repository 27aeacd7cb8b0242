import pytest

from tests.engine import random_games


@pytest.mark.optimised(False)
@pytest.mark.parametrize("seed", range(3))
def test_both_forms_of_the_fast_engine_equal_the_plain_one(seed):
    random_games.check(seed)
