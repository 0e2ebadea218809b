"""scikit-learn's checks, the estimator's defaults, and the examples in the docstrings."""

from dataclasses import replace

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from lit_mssm import InputError, StateSpaceMixture
from lit_mssm.estimator_settings import settings_of
from lit_mssm.models import parameter
from lit_mssm.models.mixture import per_cluster

pytestmark = pytest.mark.filterwarnings("ignore::lit_mssm.FitWarning")

NOT_FOR_SERIES = {
    "check_n_features_in": "X's columns are time steps, whose number is no property of the fit",
    "check_n_features_in_after_fitting": "new series may be longer or shorter than the fitted ones",
    "check_transformer_general": "it too wants series of another length to be refused",
    "check_transformer_data_not_an_array": "it too wants series of another length to be refused",
    "check_estimators_empty_data_messages": "it wants '0 feature(s)' said of series without steps",
}


@parametrize_with_checks(
    [StateSpaceMixture(2, "linear", options={"state_dim": 1}, overrides={"refine.max_epochs": 0})],
    expected_failed_checks=lambda _: NOT_FOR_SERIES,
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("config", [None, "sir"])
def test_sir_gamma_takes_the_config_of_sir(config):
    sir = settings_of(StateSpaceMixture(family="sir").get_params())
    gamma = settings_of(StateSpaceMixture(family="sir_gamma", config=config).get_params())
    assert gamma == replace(sir, model=replace(sir.model, family="sir_gamma"))


def test_a_fixed_number_fills_its_parameter():
    one, two, three = (parameter([0.0] * size) for size in (1, 2, 3))
    assert per_cluster(three, 4, 2, "").tolist() == [[4, 4, 4]] * 2
    assert per_cluster(one, [4, 5], 2, "").tolist() == [[4], [5]]
    assert per_cluster(two, [4, 5], 2, "").tolist() == [[4, 5]] * 2
    with pytest.raises(InputError, match="an array of shape"):
        per_cluster(three, [4, 5], 2, "")
