"""`Study` beside BoTorch on BoTorch's noisy constrained functions, with 100 and 300 runs.

Neither gets a start. Every output has normal noise that no two runs share. BoTorch starts from
Sobol points, fits a Gaussian process to each output, and asks for batches by qLogNEI. Its answer is
the run with the best posterior mean among those that it believes feasible.

  pip install botorch
  OMP_NUM_THREADS=1 python experiments/studies_botorch.py
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import GenericMCObjective, qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import synthetic
from gpytorch.mlls import ExactMarginalLogLikelihood
from grid import show

from offo_framework import Mean, Study

#: The noise's standard deviation on each function. Their variables lie between 0 and 1.
NOISE = {"ConstrainedGramacy": 0.1, "ConstrainedHartmann": 0.2}
BUDGETS = (100, 300)
#: BoTorch's first runs, and its later batches.
FIRST, BATCH = 20, 10


def true(function, x):
    """The objective, and then the constraints, which are at most 0."""
    x = torch.as_tensor(x, dtype=torch.float64).reshape(-1, function.dim)
    return torch.column_stack([function.evaluate_true(x), -function.evaluate_slack_true(x)]).numpy()


def study(function, measure, seed):
    outputs = [f"y{k}" for k in range(1 + function.num_constraints)]
    for budget in BUDGETS:
        began = time.process_time()
        result = Study(
            {f"x{k}": (0, 1) for k in range(function.dim)},
            minimize=Mean(outputs[0]),
            subject_to=[Mean(each) <= 0 for each in outputs[1:]],
            budget=budget,
            options={"seed": seed},
        ).run(lambda x: dict(zip(outputs, measure(list(x.values()))[0], strict=True)))
        yield result.x, time.process_time() - began


def bayesian(function, measure, seed):
    began, _ = time.process_time(), torch.manual_seed(seed)
    x = torch.quasirandom.SobolEngine(function.dim, True, seed).draw(FIRST, dtype=torch.float64)
    y = torch.as_tensor(measure(x))
    while True:
        model = SingleTaskGP(x, y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(x) in BUDGETS:
            means = model.posterior(x).mean.detach().numpy()
            best = np.lexsort([means[:, 0], means[:, 1:].clip(0).sum(axis=1)])[0]
            yield x[best], time.process_time() - began
        if len(x) >= BUDGETS[-1]:
            return
        acquisition = qLogNoisyExpectedImprovement(
            model,
            x,
            sampler=SobolQMCNormalSampler(torch.Size([64])),
            objective=GenericMCObjective(lambda z, X=None: -z[..., 0]),
            constraints=[lambda z, k=k: z[..., k] for k in range(1, y.shape[1])],
        )
        more, _ = optimize_acqf(acquisition, function.bounds, BATCH, 4, 128, {"maxiter": 50})
        x, y = torch.cat([x, more]), torch.cat([y, torch.as_tensor(measure(more))])


def outcome(name, solver, seed, folder):
    """For each budget: the objective's error, the violation, and the processor's seconds."""
    path = folder / f"{name}-{solver.__name__}-{seed}.json"
    if not path.exists():
        function, rng, found = getattr(synthetic, name)().double(), np.random.default_rng(seed), []

        def measure(x):
            return rng.normal(true(function, x), NOISE[name])

        for x, seconds in solver(function, measure, seed):
            value, *limits = true(function, x)[0]
            found.append([value - function.optimal_value, max(0, *limits), seconds])
        path.write_text(json.dumps(found), encoding="utf-8")
    return json.loads(path.read_text(encoding="utf-8"))


def main():
    flags = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    flags.add_argument("--seeds", type=int, default=20)
    flags.add_argument("--peer-seeds", type=int, default=20, help="each takes minutes")
    flags.add_argument("--folder", type=Path, default=Path("multirun/studies_botorch"))
    arguments, lines = flags.parse_args(), []
    arguments.folder.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", module="botorch|gpytorch|linear_operator")
    solvers = {"`Study`": (study, arguments.seeds), "BoTorch": (bayesian, arguments.peer_seeds)}
    for name in NOISE:
        for label, (solver, seeds) in solvers.items():
            found = [outcome(name, solver, seed, arguments.folder) for seed in range(seeds)]
            for budget, own in zip(BUDGETS, np.swapaxes(found, 0, 1), strict=True):
                figures = [*np.median(own, axis=0), own[:, 0].max()]
                lines.append([name, label, seeds, budget, *(f"{each:.3g}" for each in figures)])
    header = ["function", "solver", "seeds", "runs", "error", "violation", "seconds", "worst error"]
    show("Medians", header, lines)


if __name__ == "__main__":
    main()
