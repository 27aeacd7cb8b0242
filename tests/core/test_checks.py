import numpy as np
import pytest

import jaxbandit as jb

ROW = np.ma.masked_equal([0.5, -1.0, 0.25], -1.0)
USES = {
    "means": lambda row: jb.Stochastic(row),
    "a table": lambda row: jb.Bootstrap(np.ma.stack([row, row])),
    "a list of rows": lambda row: jb.Replay([row, row]),
    "samples": lambda row: jb.environments.Empirical([row, [1.0]]),
    "weights": lambda row: jb.environments.Empirical([[1, 2, 3], [1]], [abs(row), [1]]),
    "features": lambda row: jb.LinearHTSPM(np.ma.stack([row, row**2], 1), 1.5, 1.0),
    "a scale": lambda row: jb.Gaussian(abs(row)),
    "one number": lambda row: jb.BonusINF(3, 1.5, abs(row)[1]),
    "a count": lambda row: jb.BonusINF((-3 * row)[1], 1.5, 1.0),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_what_lies_under_a_mask_is_never_used(use):
    use(np.ma.array(ROW.data, mask=False))
    with pytest.raises(ValueError, match="masked"):
        use(ROW)
