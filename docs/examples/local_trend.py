"""A level with a wandering slope. It is linear and Gaussian, so its likelihood is exact."""

import torch
from torch.distributions.constraints import lower_cholesky, positive

from lit_mssm.models import DataProfile, LinearGaussian, System, parameter


class LocalTrend(LinearGaussian):
    state_names = ("level", "slope")
    n_channels = 1

    def __init__(self, data: DataProfile) -> None:
        super().__init__(data)
        size, start = data.spread[0], [data.center[0], 0.0]
        self.noise = parameter([size / 10, size / 100], positive)
        self.obs_noise = parameter([size / 10], positive)
        self.initial_mean = parameter(start, loc=start, scale=size)
        self.initial_scale = parameter([[size, 0.0], [0.0, size / 10]], lower_cholesky)

    def system(self) -> System:
        return System(
            dynamics=torch.tensor([[1.0, 1.0], [0.0, 1.0]]),
            state_noise=self.noise.diag_embed(),
            loading=torch.tensor([[1.0, 0.0]]),
            obs_noise=self.obs_noise,
            initial_mean=self.initial_mean,
            initial_scale=self.initial_scale,
        )
