"""Solve a Pyomo model through a .nl file: Ramsey's model of saving and growth.

Each year's output is consumed or invested. The plan maximizes discounted utility, and must leave
some capital at the end.

    python examples/pyomo_growth.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pyomo.environ as pyo

from offo_framework import from_nl, solve

YEARS = 40
DISCOUNT, CAPITAL_SHARE, DEPRECIATION = 0.95, 0.3, 0.1
FIRST_CAPITAL, LAST_CAPITAL = 0.5, 1.5


def growth_model():
    model = pyo.ConcreteModel()
    model.capital = pyo.Var(range(YEARS + 1), bounds=(0.01, None), initialize=1.0)
    model.consumption = pyo.Var(range(YEARS), bounds=(0.01, None), initialize=0.5)
    model.capital[0].fix(FIRST_CAPITAL)
    model.capital[YEARS].setlb(LAST_CAPITAL)

    @model.Constraint(range(YEARS))
    def balance(model, year):
        capital = model.capital[year]
        available = capital**CAPITAL_SHARE + (1 - DEPRECIATION) * capital
        return model.capital[year + 1] + model.consumption[year] == available

    utility = sum(DISCOUNT**year * pyo.log(model.consumption[year]) for year in range(YEARS))
    model.utility = pyo.Objective(expr=utility, sense=pyo.maximize)
    return model


def main():
    model = growth_model()
    model.write("growth.nl", io_options={"symbolic_solver_labels": True})
    result = solve(from_nl("growth.nl"), options={"disp": True})
    # Pyomo reorders the variables, and lists the file's order in growth.col.
    for name, value in zip(Path("growth.col").read_text().splitlines(), result.x, strict=True):
        model.find_component(name).value = float(value)

    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    for variable in (model.capital, model.consumption):
        axes.plot([entry.value for entry in variable.values()], label=variable.name)
    axes.set(xlabel="year", ylabel="goods", ylim=0, title=f"Best plan: utility {result.fun:.4f}")
    axes.legend()
    figure.savefig("pyomo_growth.png", dpi=120)
    return model, result


if __name__ == "__main__":
    main()
