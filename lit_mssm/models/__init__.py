"""The model contract, its parameters and the mixture.

What a family of your own needs can be imported from here.
"""

from lit_mssm.distributions.gaussian import Gaussian, vector
from lit_mssm.models.contract import DataProfile, StateSpaceModel, Step
from lit_mssm.models.linear_gaussian import LinearGaussian, System
from lit_mssm.models.parameters import parameter

__all__ = [
    "DataProfile",
    "Gaussian",
    "LinearGaussian",
    "StateSpaceModel",
    "Step",
    "System",
    "parameter",
    "vector",
]
