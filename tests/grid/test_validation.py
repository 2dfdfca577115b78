import numpy as np
import pytest

import dopf
from dopf.grid import validate


def test_one_message_lists_everything_that_is_wrong():
    network = dopf.read_network("case33bw")
    branches = network.branches
    broken = network.replace(
        load_p=np.where(np.arange(33) == 4, np.nan, network.load_p),
        v_min=np.where(np.arange(33) == 6, 1.2, network.v_min),
        branches=branches.replace(ratio=np.where(np.arange(32) == 0, 0, branches.ratio)),
    )
    with pytest.raises(dopf.InputError) as caught:
        validate(broken, "mine.m")
    assert str(caught.value) == (
        "mine.m: bus 5: the load is not a number; bus 7: the lower voltage limit exceeds the "
        "upper; branch 1-2: the tap ratio is not positive"
    )


def test_multiphase_branches_and_load_models_are_checked():
    network = dopf.read_network("ieee13")
    branches, models = network.branches, network.load_models
    with pytest.raises(dopf.InputError, match=r"Line\.650632.*not a number"):
        validate(network.replace(branches=branches.replace(g=branches.g * np.nan)))
    with pytest.raises(dopf.InputError, match=r"671\.1.*load model"):
        validate(network.replace(load_models=models.replace(v_nominal=0 * models.v_nominal)))
