"""JAX and PyTorch, against derivatives worked by hand."""

import math

import numpy as np
import pytest

from offo_framework import solve
from offo_framework.benchmarks.builtin.classic import hs71
from offo_framework.errors import UsageError
from offo_framework.sources.autodiff import from_jax, from_torch


@pytest.fixture(params=["jax", "torch"])
def build(request):
    pytest.importorskip(request.param)
    return {"jax": from_jax, "torch": from_torch}[request.param]


def test_derivatives_are_right_to_double_precision(build):
    problem = build(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        lambda x: [x.prod(), x @ x],
        constraint_lower=[25, 40],
        constraint_upper=[None, 40],
    )
    reference, x = hs71(), np.array([1.1, 4.3, 3.7, 1.9])
    for name in ("objective", "gradient", "constraints", "jacobian"):
        found, expected = (getattr(source, name)(x) for source in (problem, reference))
        np.testing.assert_allclose(found, expected, rtol=1e-14)
    arguments = (x, 0.3, np.array([-0.7, 1.3]))
    np.testing.assert_allclose(problem.hessian(*arguments), reference.hessian(*arguments), 1e-14)


def test_a_linear_objective_has_a_zero_hessian(build):
    problem = build(lambda x: x.sum(), [1, 2])
    assert problem.hessian(problem.x0, 1.0, np.zeros(0)).tolist() == [[0, 0], [0, 0]]


def test_an_objective_with_a_generator_is_sampled(build):
    problem = build(lambda x, rng: rng.normal() * (x @ x), [1, 2])
    rows = problem.sample_gradient(problem.x0, np.random.default_rng(0), 3)
    np.testing.assert_allclose(rows, np.outer(np.random.default_rng(0).normal(size=3), [2, 4]))
    assert problem.hessian is None


def test_a_vector_objective_is_refused(build):
    with pytest.raises(UsageError, match="one number"):
        build(lambda x: x, [1, 2]).gradient(np.ones(2))


def test_jax_can_branch_without_jit_and_keeps_its_global_precision():
    jax = pytest.importorskip("jax")
    before = jax.numpy.ones(1).dtype
    problem = from_jax(lambda x: x[0] ** 2 if x[0] > 0 else -x[0], [3], jit=False)
    assert problem.gradient(problem.x0) == [6]
    assert jax.numpy.ones(1).dtype == before


def test_nested_constraint_lists_keep_their_derivatives(build):
    problem = build(lambda x: x.sum(), [1, 2], lambda x: [[x[0] * x[1], 3.0], [], ([x**2],)])
    assert problem.jacobian(problem.x0).tolist() == [[2, 1], [0, 0], [2, 0], [0, 4]]


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def stop(build):
    if build is from_jax:
        return pytest.importorskip("jax").lax.stop_gradient
    return lambda tensor: tensor.detach()


def bowl(x):
    return ((x - 3) ** 2).sum()


TORCH_CUTS = {
    "detach": lambda torch, x: bowl(x.detach()),
    "item": lambda torch, x: bowl(x).item(),
    "numpy": lambda torch, x: bowl(x.detach().numpy()),
    "no_grad": lambda torch, x: torch.no_grad()(bowl)(x),
    "rebuilt": lambda torch, x: bowl(torch.tensor([x[0], x[1]])),
    "one variable": lambda torch, x: bowl(x[0]) + bowl(torch.tensor([x[1]])),
    "one term": lambda torch, x: bowl(x) + math.exp(x[0].item()),
    "beside a steep term": lambda torch, x: 1e9 * bowl(x[0]) + bowl(x[1].data),
    "single precision": lambda torch, x: torch.tensor(1e4 + bowl(x).item()),
    "dropout": lambda torch, x: bowl(x) + (x.detach() * torch.rand(2)).sum(),
}


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("start", [[1, 2], [0, 0], [1e-13, 1e-13]])
@pytest.mark.parametrize("cut", TORCH_CUTS)
def test_a_cut_torch_graph_is_refused(torch, cut, start):
    def function(x):
        return TORCH_CUTS[cut](torch, x)

    with pytest.raises(UsageError, match=r"the objective contradicts.*torch\.stack"):
        from_torch(function, start)
    with pytest.raises(UsageError, match="constraint 1 contradicts"):
        from_torch(bowl, start, lambda x: [x.sum(), function(x)])


def test_a_cut_is_found_among_many_variables_and_in_samples(build, stop):
    with pytest.raises(UsageError, match="contradicts"):
        build(lambda x: bowl(x[1:]) + bowl(stop(x[0])), np.ones(400))
    with pytest.raises(UsageError, match="contradicts"):
        build(lambda x, rng: bowl(x) + rng.normal() * stop(x[0]), [1, 2])


def test_a_cut_is_found_in_a_branch_that_the_run_enters_later(build, stop):
    problem = build(lambda x: bowl(x) + 5 * ((stop(x) - 2).clip(0) ** 2).sum(), [0, 1])
    with pytest.raises(UsageError, match="contradicts"):
        solve(problem)


def test_a_random_function_is_refused_only_if_it_has_no_slope(torch):
    rng = np.random.default_rng(0)
    assert from_torch(lambda x: bowl(x[0]) + rng.normal(), [1, 2]).gradient(np.ones(2))[0] == -4
    with pytest.raises(UsageError, match="contradicts"):
        from_torch(lambda x: bowl(x).item() + rng.normal(), [1, 2])


def test_a_cut_is_accepted_on_request_or_with_the_users_own_gradient(build, stop):
    problem = build(lambda x: x @ stop(x), [1, 2], check=False)
    assert problem.gradient(problem.x0).tolist() == [1, 2]
    problem = build(lambda x: bowl(stop(x)), [1, 2], gradient=lambda x: 2 * (x - 3))
    assert problem.hessian is None
    assert solve(problem).x == pytest.approx([3, 3])


def test_constant_functions_and_harmless_cuts_work(build, stop):
    result = solve(build(lambda x: 7.0, [1, 2], lambda x: [x[0] - 4, 0.0]))
    assert result.success and result.x[0] == pytest.approx(4)
    assert solve(build(lambda x: bowl(x - stop(x) + stop(x)), [1, 2])).x == pytest.approx([3, 3])


SOUND = {
    "kinks": (lambda x: (x - 1).abs().sum() + x.max() + (x - 1.02).relu().sum(), [1, 1]),
    "a jump": (lambda x: bowl(x[0]) + (x[1] > 5), [1, 4.9]),
    "a fast wave": (lambda x: (x + x.sin()).sum(), [1e6, 3e7]),
    "tiny variables": (lambda x: (1e9 * x).sin().sum(), [1e-9, 2e-9]),
    "single precision": (lambda x: 1e4 + bowl(x.float()), [1, 2]),
    "raises nearby": (lambda x: x[0] * math.sqrt(x.max() < 1.001 or -1), [1, 1]),
}


@pytest.mark.parametrize("kind", SOUND)
def test_rough_functions_are_not_taken_for_cut_ones(torch, kind):
    function, start = SOUND[kind]
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    problem = from_torch(function, start)
    assert problem.gradient(problem.x0) == pytest.approx(torch.autograd.grad(function(x), x)[0])


def test_the_check_keeps_to_the_bounds_and_leaves_torchs_generator_alone(torch):
    seen, before = [], torch.get_rng_state()

    def objective(x):
        seen.append(x.detach().numpy().copy())
        return bowl(x) * torch.rand(1)

    from_torch(objective, [0, 9, 2], lower=[0, 0, 2], upper=[1e-3, 1, 2])
    assert (np.clip(seen, [0, 0, 2], [1e-3, 1, 2]) == seen).all()
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.slow
def test_jax_goes_on_without_a_hessian_through_an_ode():
    odeint = pytest.importorskip("jax.experimental.ode").odeint

    def misfit(rate):
        return (odeint(lambda y, t, k: -k * y, 1.0, np.array([0.0, 1.0]), rate[0])[1] - 0.5) ** 2

    problem = from_jax(misfit, [0.2])
    result = solve(problem)
    assert problem.hessian is None
    assert result.success and result.x == pytest.approx([math.log(2)], abs=1e-4)


@pytest.mark.parametrize("rule", ["once", "numpy", "twice"])
@pytest.mark.parametrize("outer", [lambda value: value, lambda value: value**2])
def test_torch_gives_a_hessian_only_if_a_custom_rule_has_one(torch, rule, outer):
    def backward(context, seed):
        (x,) = context.saved_tensors
        return seed * (
            torch.from_numpy(np.sinh(x.detach().numpy())) if rule == "numpy" else x.sinh()
        )

    def forward(context, x):
        context.save_for_backward(x)
        return x.cosh()

    if rule == "once":
        backward = torch.autograd.function.once_differentiable(backward)
    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    cosh = type("Cosh", (torch.autograd.Function,), methods).apply
    problem = from_torch(lambda x: outer(cosh(x - 1)).sum(), [2, -1])
    result = solve(problem)
    assert (problem.hessian is not None) == (rule == "twice")
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-5)
