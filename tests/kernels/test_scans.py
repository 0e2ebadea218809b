"""Compiled scans against SciPy's functions and against torch's loop and autograd."""

import numpy as np
import pytest
import torch
from scipy import special

from lit_mssm.kernels.graph import Untraceable
from lit_mssm.kernels.scans import jacobian, recurrence, stepwise

SPECIAL = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "atan": np.arctan,
    "erfc": special.erfc,
    "sigmoid": special.expit,
    "lgamma": special.gammaln,
    "round": np.rint,
}


@stepwise()
def every_function(x):
    return torch.stack([getattr(x, name)() for name in SPECIAL], -1)


def check_special_functions(dtype, device="cpu", n_points=4000):
    sizes = 10 ** np.linspace(-12, 3, n_points // 2)
    edges = [0.0, 0.5, 1.5, 2.5, 1e4, 1e30, np.inf, -np.inf, np.nan]
    x = torch.tensor(np.r_[sizes, -sizes[sizes < 20] * 0.987, edges], dtype=dtype)
    found = every_function.compiled(x[:, None].to(device))[:, 0].cpu().double().numpy()
    tolerance = 2e-12 if dtype == torch.float64 else 1e-5
    for column, (name, exact) in zip(found.T, SPECIAL.items(), strict=True):
        with np.errstate(all="ignore"):
            expected = torch.tensor(exact(x.double().numpy())).to(dtype).double().numpy()
        # Near a zero of these, and for a wave of a huge angle, only an absolute error is small.
        floor = tolerance if name in ("sin", "cos", "lgamma") else 1e-36
        sound = ~(x.abs() > 1e20).numpy() | (name not in ("sin", "cos", "lgamma"))
        np.testing.assert_allclose(column[sound], expected[sound], tolerance, floor, err_msg=name)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_special_functions_are_accurate_over_their_whole_range(dtype):
    check_special_functions(dtype)


def curved(x, scale):
    a, b = x.unbind(-1)
    terms = (
        (a.exp() * scale).lgamma() + a.erf() * b.erfc() + torch.atan2(a, 1 + b.square()),
        b.tanh() * a.atan() + (1 + a.square()) ** b.sin() + a.expm1().abs().log1p() * b.cos(),
        torch.nn.functional.logsigmoid(a * scale) + torch.logaddexp(a, b) + b.asinh(),
        x.logsumexp(-1) + (a.sigmoid() / (2 + b.square())).sqrt() + a.clamp(-1, 1) * b.detach(),
    )
    return sum(terms)


@stepwise(x=1)
def curvature(x, scale):
    state = x.movedim(-1, 0).clone().requires_grad_()
    with torch.enable_grad():
        slope = jacobian(curved(state.movedim(0, -1), scale)[None], state, keep_graph=True)[0]
        return slope.movedim(0, -1), jacobian(slope, state, True).movedim((0, 1), (-2, -1))


def assert_same_with_gradients(loop, *given):
    results = [f(*given) for f in (loop.compiled, loop.in_torch)]
    torch.testing.assert_close(*results)
    weights, free = list(map(torch.rand_like, results[0])), [x for x in given if x.requires_grad]
    torch.testing.assert_close(*(torch.autograd.grad(r, free, weights) for r in results))


def test_derivatives_up_to_the_third_are_autograds():
    torch.manual_seed(0)
    x, scale = torch.randn(50, 41, 2).double(), torch.rand(50, 1).double().requires_grad_()
    assert_same_with_gradients(curvature, x, scale)


def test_kinked_formulas_have_the_right_derivatives_at_zero():
    @stepwise()
    def smooth(x):
        return torch.nn.functional.logsigmoid(x), torch.logaddexp(x, -2 * x), x.asinh()

    assert_same_with_gradients(smooth, torch.zeros(1, 2000).double().requires_grad_())


def check_recurrence(reverse, device="cpu"):
    """Its arguments broadcast along each of three axes of lanes, and are not contiguous."""

    @recurrence(1, reverse, state=1, matrix=2, push=1)
    def step(state, matrix, push, is_on):
        state = (matrix * state[..., None, :]).sum(-1).tanh() + push * is_on[..., None]
        return state, state.prod(-1)

    torch.manual_seed(0)
    shapes = (2,), (3, 1, 1, 2, 2), (2, 1, 5, 2, 9)
    start, matrix, push = (torch.randn(s).double().to(device).requires_grad_() for s in shapes)
    assert_same_with_gradients(step, start, matrix.mT, push.mT, torch.rand(5, 9).to(device) < 0.7)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_recurrence_and_its_gradient_are_those_of_torchs_loop(reverse):
    check_recurrence(reverse)


def test_a_gradient_that_the_trace_cannot_see_is_left_to_torch():
    @stepwise()
    def half_held(x):
        with torch.no_grad():
            held = x.exp()
        return x * held

    x = torch.rand(4, 600).requires_grad_()
    with pytest.raises(Untraceable, match="differs from torch's gradients"):
        half_held.compiled(x)
    torch.testing.assert_close(torch.autograd.grad(half_held(x).sum(), x)[0], x.exp())


def test_tracing_moves_no_random_number():
    double, draws = stepwise()(lambda x: 2 * x), []
    for _ in range(2):
        torch.manual_seed(0)
        double.compiled(torch.ones(4, 600, requires_grad=True))
        draws.append(torch.rand(()))
    assert draws[0] == draws[1]
