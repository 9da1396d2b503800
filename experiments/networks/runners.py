"""One training run through either of our doors or by a peer, all judged alike."""

import inspect
import math
import time

import cooper
import torch
from torch.optim.swa_utils import update_bn

from offo_framework import train


def ours(task, model, data, **arguments):
    return train(
        *(model, task.loss, data, task.constraints),
        **{"epochs": task.epochs, "batch_size": task.batch_size} | arguments,
    )


def own_loop(task, model, data):
    from offo_framework.optim import Constrained

    limits = [ends for _, *ends in task.constraints]
    count = task.epochs * math.ceil(len(data[0]) / task.batch_size)
    optimizer = Constrained(model.parameters(), limits=limits, steps=count)
    for batch, _ in steps(task, data):
        optimizer.zero_grad()
        outputs = model(batch[0])
        values = [shaped(function, model, outputs, batch) for function, *_ in task.constraints]
        optimizer.lagrangian(task.loss(outputs, batch[1]), values).backward()
        optimizer.step()
    finish(task, model, data)


def steps(task, data):
    """The same reshuffled batches as ours, and the share of the run that is left."""
    count = math.ceil(len(data[0]) / task.batch_size)
    for epoch in range(task.epochs):
        for index, rows in enumerate(torch.randperm(len(data[0])).tensor_split(count)):
            left = 1 - (epoch * count + index) / (task.epochs * count)
            yield tuple(tensor.index_select(0, rows) for tensor in data), left


def shaped(function, model, outputs, batch):
    exact = len(inspect.signature(function).parameters) == 1
    return function(model) if exact else function(outputs, batch)


def value(function, model, outputs, batch):
    return shaped(function, model, outputs, batch).reshape(-1)


def excess(values, lower, upper):
    """Positive where an inequality is violated."""
    sides = [values - upper] if upper is not None else []
    return torch.cat(sides + ([lower - values] if lower is not None else []))


def finish(task, model, data):
    """The peers too end on the exact constraints, and with fresh statistics."""
    if task.project:
        with torch.no_grad():
            task.project(model)
    update_bn(data[0].split(task.batch_size), model)


def projected_adam(task, model, data, rate, decay):
    optimizer = torch.optim.Adam(model.parameters(), rate)
    with torch.no_grad():
        task.project(model)
    for batch, left in steps(task, data):
        optimizer.param_groups[0]["lr"] = rate * (left if decay else 1)
        optimizer.zero_grad()
        task.loss(model(batch[0]), batch[1]).backward()
        optimizer.step()
        with torch.no_grad():
            task.project(model)
    finish(task, model, data)


def with_penalty(task, model, data, rate, weight, decay):
    """Adam on the loss plus a weight times the squared violations."""
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for batch, left in steps(task, data):
        optimizer.param_groups[0]["lr"] = rate * (left if decay else 1)
        optimizer.zero_grad()
        outputs = model(batch[0])
        gaps = [excess(value(f, model, outputs, batch), *ends) for f, *ends in task.constraints]
        penalty = torch.cat(gaps).nan_to_num().relu().square().sum()
        (task.loss(outputs, batch[1]) + weight * penalty).backward()
        optimizer.step()
    finish(task, model, data)


class Training(cooper.ConstrainedMinimizationProblem):
    def __init__(self, task, model, batch):
        super().__init__()
        self.task, self.model = task, model
        for index, (equal, violation) in enumerate(self.violations(model(batch[0]), batch)):
            kind = cooper.ConstraintType.EQUALITY if equal else cooper.ConstraintType.INEQUALITY
            multiplier = cooper.multipliers.DenseMultiplier(num_constraints=len(violation))
            constraint = cooper.Constraint(
                kind, cooper.formulations.Lagrangian, multiplier=multiplier
            )
            setattr(self, f"constraint_{index}", constraint)

    def violations(self, outputs, batch):
        for function, lower, upper in self.task.constraints:
            values = value(function, self.model, outputs, batch)
            values = values - lower if lower == upper else excess(values, lower, upper)
            yield lower == upper, values if self.task.project else values.nan_to_num()

    def compute_cmp_state(self, batch):
        outputs = self.model(batch[0])
        states = [cooper.ConstraintState(v) for _, v in self.violations(outputs, batch)]
        observed = dict(zip(self.constraints(), states, strict=True))
        return cooper.CMPState(self.task.loss(outputs, batch[1]), observed)


def with_cooper(task, model, data, rate, dual_rate, decay):
    """Adam on the parameters and gradient ascent on the multipliers, as in Cooper's tutorials."""
    if task.project:
        with torch.no_grad():
            task.project(model)
    problem = Training(task, model, tuple(tensor[: task.batch_size] for tensor in data))
    primal = torch.optim.Adam(model.parameters(), rate)
    dual = torch.optim.SGD(problem.dual_parameters(), dual_rate, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(problem, primal, dual)
    for batch, left in steps(task, data):
        primal.param_groups[0]["lr"] = rate * (left if decay else 1)
        optimizer.roll(compute_cmp_state_kwargs={"batch": batch})
    finish(task, model, data)


#: A standard error comes from so many parts, and a projection is exact to this.
PARTS, PROJECTED = 20, 1e-5
RUNNERS = {
    "ours": ours,
    "loop": own_loop,
    "cooper": with_cooper,
    "adam": projected_adam,
    "penalty": with_penalty,
}


def standard_error(task, model, outputs, data):
    """The largest of any constraint's value on the whole set, from its scatter between parts."""
    parts = zip(*(tensor.tensor_split(PARTS) for tensor in (outputs, *data)), strict=True)
    values = [
        torch.cat([value(function, model, part[0], part[1:]) for function, *_ in task.constraints])
        for part in parts
    ]
    return torch.stack(values).std(0).nan_to_num().max().item() / math.sqrt(PARTS)


def run(task, runner, seed, **settings):
    """The loss and the violation are those of the finished model on the whole training set."""
    data, test = task.data()
    torch.manual_seed(seed)
    model = task.model()
    if runner == "ours":
        settings = settings | {"options": {"seed": seed}}
    started = time.process_time()
    try:
        result = RUNNERS[runner](task, model, data, **settings)
    except torch.linalg.LinAlgError:  # a peer has diverged
        return dict.fromkeys(("loss", "violation", "test_loss"), math.inf) | {"slack": 0.0}
    row = {"seconds": time.process_time() - started}
    with torch.no_grad():
        outputs = model.eval()(data[0])
        row["loss"] = task.loss(outputs, data[1]).nan_to_num(math.inf).item()
        gaps = [excess(value(f, model, outputs, data), *ends) for f, *ends in task.constraints]
        row["violation"] = torch.cat([*gaps, torch.zeros(1)]).nan_to_num(math.inf).max().item()
        tested = model(test[0])
        row["test_loss"] = task.loss(tested, test[1]).nan_to_num(math.inf).item()
        if not test[1].is_floating_point():
            row["accuracy"] = (tested[:, : task.classes].argmax(1) == test[1]).float().mean().item()
        row["slack"] = PROJECTED if task.project else task.slack
        row["slack"] = row["slack"] or standard_error(task, model, outputs, data)
    if result is not None:
        row["error_bar"] = max(result.violation_error, result.feasibility_tolerance)
        row["claimed"] = result.quality == "feasible"
    return row
