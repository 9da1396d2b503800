"""Both doors keep the parameters and their state on the model's device."""

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from loops import LABELS, LIMITS, X, batches, classifier, flat, is_good, take, trained  # noqa: E402
from torch.overrides import TorchFunctionMode  # noqa: E402

from offo_framework import train  # noqa: E402
from offo_framework.optim import Constrained  # noqa: E402

CONSTRAINTS = [
    (lambda model: model[0].weight.norm(dim=1), *LIMITS[0]),
    (lambda outputs, batch: outputs.softmax(1)[:, 1].mean(), *LIMITS[1]),
]


def fit(model, **keywords):
    return train(model, torch.nn.CrossEntropyLoss(), (X, LABELS), CONSTRAINTS, **keywords)


def test_the_optimizer_reads_no_value_in_any_step():
    """A tensor on the device meta has no values, so reading one or copying it raises an error."""
    model = classifier()
    optimizer = Constrained(model.parameters(), LIMITS, 40, weight_decay=0.1)
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        take(model.to("meta"), optimizer, batches(40))
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)
    (state,) = optimizer.state_dict()["state"].values()
    assert state["step"] == 40
    assert {v.device.type for v in state.values() if torch.is_tensor(v)} == {"meta"}


class Transfers(TorchFunctionMode):
    """Counts the numbers that go from tensors to the host, and from the host into tensors."""

    OUT = frozenset({"numpy", "__array__", "tolist", "cpu", "item", "__float__", "__bool__"})
    IN = frozenset({"tensor", "as_tensor", "asarray"})
    count = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        found = function(*arguments, **keywords or {})
        if function.__name__ in self.OUT:
            self.count += arguments[0].numel()
        elif function.__name__ in self.IN and not torch.is_tensor(arguments[0]):
            self.count += found.numel()
        return found


def test_a_step_of_train_transfers_few_numbers():
    def transferred(steps):
        model = classifier()
        model[2] = torch.nn.Sequential(torch.nn.Linear(8, 20_000), torch.nn.Linear(20_000, 2))
        with Transfers() as transfers:
            fit(model.double(), steps=steps, batch_size=4, options={"feasibility": 10.0})
        return transfers.count

    parameters = 220_000
    few, many = transferred(10), transferred(30)
    assert few >= parameters and (many - few) / 20 < 0.02 * parameters


@pytest.mark.slow
def test_train_on_a_second_device():
    """PyTorch's lazy tensors run on the CPU, but do not mix with its tensors or with arrays."""
    pytest.importorskip("torch._lazy.ts_backend").init()
    here, there = classifier(), classifier().to("lazy")
    step = lambda intermediate_result: torch._lazy.mark_step()  # noqa: E731
    expected, found = fit(here, steps=12), fit(there, steps=12, callback=step)
    assert found.x == pytest.approx(expected.x, abs=1e-6) and there[0].weight.device.type == "lazy"
    assert found.fun == pytest.approx(expected.fun)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="It needs a GPU.")
def test_both_doors_on_a_gpu():
    model = classifier().cuda()
    take(model, Constrained(model.parameters(), LIMITS, 30), batches(30))
    assert flat(model) == pytest.approx(flat(trained(30)), abs=1e-6)
    result = fit(model := classifier().cuda(), steps=300, batch_size=32)
    assert is_good(model) and model[0].weight.is_cuda and np.array_equal(result.x, flat(model))
