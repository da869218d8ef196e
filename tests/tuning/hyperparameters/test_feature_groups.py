import numpy as np
import pytest

from skbilevel import Penalty
from skbilevel.tuning.hyperparameters.feature_groups import UNPENALIZED, read_groups
from skbilevel.tuning.penalty import read_penalty

NAMES = np.array(list("abcd"), dtype=object)


@pytest.mark.parametrize(
    ("penalty", "names", "index"),
    [
        (Penalty(), ["all"], [0, 0, 0, 0]),
        (Penalty("feature"), list("abcd"), [0, 1, 2, 3]),
        (Penalty(np.array([7, 3, 7, 3])), [7, 3], [0, 1, 0, 1]),
        (Penalty({"u": ["d", "a"], "v": slice(1, 3)}), ["u", "v"], [0, 1, 1, 0]),
        (Penalty({"u": -1}), ["u", "remainder"], [1, 1, 1, 0]),
        (Penalty({"u": np.arange(4) < 2, "v": {2, 3}}), ["u", "v"], [0, 0, 1, 1]),
        (Penalty("feature", unpenalized="b"), list("acd"), [0, UNPENALIZED, 1, 2]),
        (Penalty(unpenalized=[]), ["all"], [0, 0, 0, 0]),
    ],
)
def test_resolves_columns(penalty, names, index):
    groups = read_groups(read_penalty(penalty), 4, NAMES)
    assert (groups.names, groups.index.tolist()) == (names, index)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (Penalty([0, 1]), "each of the 4 columns"),
        (Penalty([0, 1, np.nan, 1]), "NaN"),
        (Penalty({"u": [0, 1], "v": [1, 2]}), "overlap: column 1"),
        (Penalty({"u": [9]}), r"by\['u'\]"),
        (Penalty({"u": [0.5]}), r"by\['u'\]"),
        (Penalty({"u": []}), "selects no column"),
        (Penalty({"u": ["z"]}), "does not have"),
        (Penalty(unpenalized=slice(4)), "every column"),
    ],
)
def test_refuses(penalty, message):
    with pytest.raises(ValueError, match=message):
        read_groups(read_penalty(penalty), 4, NAMES)
