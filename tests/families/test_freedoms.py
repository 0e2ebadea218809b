"""What `model.varying` covers, and what it refuses."""

import pytest

from lit_mssm.errors import InputError
from lit_mssm.families.freedoms import family_for
from lit_mssm.models import DataProfile
from lit_mssm.settings import ModelSettings


def own_names(family, varying, n_channels=1, **settings):
    settings = ModelSettings(family, varying=varying, **settings)
    return family_for(settings, DataProfile.standard(n_channels)).variation.names


@pytest.mark.parametrize(
    ("family", "varying", "fixed", "message"),
    [
        ("stuart_landau", ["b3"], {}, "model.varying: there is no parameter 'b3'; .* a2, b1"),
        ("stuart_landau", ["a1"], {}, "a1 is fixed"),
        ("stuart_landau", ["a2"], {"a2": 0.5}, "a2 is fixed.*Take it out of model.fixed"),
        ("stuart_landau", ["a2"], {"a2": [0.5, None]}, "a2 is fixed"),
        ("linear", ["dynamics[0,0]", "dynamics[0,1]"], {}, r"dynamics\[0,1\] is fixed"),
        ("linear", ["dynamics[9,0]"], {}, r"no entry of a parameter shaped \(4, 4\)"),
        ("trajectory", ["all"], {"intercept": 0, "slope": 0}, "all that could vary is fixed"),
    ],
)
def test_what_cannot_vary_is_explained(family, varying, fixed, message):
    with pytest.raises(InputError, match=message):
        own_names(family, varying, fixed=fixed)


def test_all_keeps_a_slope_that_only_one_cluster_fixes():
    assert own_names("trajectory", ["all"], fixed={"slope": 0}) == ["intercept[0]"]
    assert own_names("trajectory", ["all"], fixed={"slope": [0, None]})[1] == "slope[0]"


def test_all_is_three_values_a_channel_for_a_dozen_linear_states():
    names = own_names("linear", ["all"], 3, options={"state_dim": 12})
    expected = [f"dynamics[{c},{c}]" for c in range(3)]
    assert names == expected + [f"{name}[{c}]" for name in ("mean", "scale") for c in range(3)]
