"""A problem as CasADi's solvers take it: compiled where it can be, by callbacks elsewhere."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sp

from offo_framework.arrays import Vector
from offo_framework.benchmarks.peers.access import Access
from offo_framework.errors import IncompatibleError

#: Callbacks pass dense matrices, so they are refused beyond this many entries.
CALLBACK_ENTRIES = 4_000_000


class Model:
    """``nlp`` for ``nlpsol``, and ``functions`` to use in place of those that it would derive."""

    def __init__(self, access: Access) -> None:
        self.access = access
        #: The exception that a callback met. It cannot pass through the solver, so it waits here.
        self.failure: BaseException | None = None
        self.functions: dict[str, casadi.Function] = {}
        self._callbacks: list[_Callback] = []  # CasADi does not keep them alive
        oracle, symbolic = access.oracle, access.problem.symbolic
        self._x, self._p = casadi.MX.sym("x", oracle.n), casadi.MX.sym("p", 0)
        self.compiled = symbolic is not None
        if symbolic is not None:
            x = casadi.SX.sym("x", oracle.n)
            objective, constraints = symbolic()(x)
            self.nlp = {"x": x, "f": objective, "g": casadi.densify(constraints)}
        else:
            self._call_back_for_everything()
        if access.noisy or not self.compiled:
            gradient = self._call(access.gradient, [self._x], (oracle.n, 1))
            self._define("nlp_grad_f", [], gradient, casadi.MX(0.0))

    def watcher(self) -> casadi.Callback:
        """An ``iteration_callback`` that keeps each iterate."""
        n, m = self.access.oracle.n, self.access.oracle.m
        sizes = {"x": n, "f": 1, "g": m, "lam_x": n, "lam_g": m, "lam_p": 0}

        def keep(x: Vector, *_: Vector) -> float:
            if "nlp_grad_f" not in self.functions:  # a compiled one is counted only at the end
                self.access.oracle.samples += 1
            self.access.reach(x)
            return 0.0

        self._callbacks.append(
            _Callback(self, keep, [sizes[k] for k in casadi.nlpsol_out()], (1, 1))
        )
        return self._callbacks[-1]

    def _call_back_for_everything(self) -> None:
        oracle, x = self.access.oracle, self._x
        n, m = oracle.n, oracle.m
        if n * max(n, m) > CALLBACK_ENTRIES:
            raise IncompatibleError(
                f"{self.access.problem.name} has no symbolic form, and is too large for "
                f"{self.access.peer.kind}'s dense callbacks ({CALLBACK_ENTRIES:,} entries at most)."
            )
        constraints = self._call(oracle.constraints, [x], (m, 1))
        self.nlp = {"x": x, "f": self._call(oracle.objective, [x], (1, 1)), "g": constraints}
        self._define("nlp_jac_g", [], self._call(oracle.jacobian, [x], (m, n)), casadi.MX.zeros(m))
        duals = [casadi.MX.sym("lam_f"), casadi.MX.sym("lam_g", m)]
        hessian = casadi.MX(n, n)
        if self.access.exact_hessian:
            hessian = self._call(
                lambda x, w, y: oracle.hessian(x, w.item(), y), [x, *duals], (n, n)
            )
        self._define("nlp_hess_l", duals, casadi.triu(hessian))
        # Uno multiplies by the Hessian by differentiating this along x, and never reads its value.
        self._define("nlp_grad_l", duals, casadi.densify(casadi.stop_diff(hessian, 1) @ x))
        # Never called, but CasADi would derive it, and without it Uno's interface crashes.
        zeros = [casadi.MX.zeros(size) for size in (1, m, n, 0)]
        self.functions["nlp_grad"] = casadi.Function("nlp_grad", [x, self._p, *duals], zeros)

    def _define(self, name: str, inputs: list[Any], output: Any, ignored: Any = None) -> None:
        """Ipopt's interface wants a value before each first derivative, and never reads it."""
        padded = ignored is not None and self.access.peer.kind == "ipopt"
        outputs = [ignored, output] if padded else [output]
        self.functions[name] = casadi.Function(name, [self._x, self._p, *inputs], outputs)

    def _call(self, function: Callable[..., Any], inputs: list[Any], shape: tuple[int, int]) -> Any:
        if 0 in shape:
            return casadi.MX(*shape)
        self._callbacks.append(_Callback(self, function, [i.numel() for i in inputs], shape))
        return self._callbacks[-1](*inputs)


class _Callback(casadi.Callback):
    def __init__(
        self, model: Model, function: Callable[..., Any], sizes: list[int], shape: tuple[int, int]
    ) -> None:
        casadi.Callback.__init__(self)
        self.model, self.function, self.sizes, self.shape = model, function, sizes, shape
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self.sizes)

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self.sizes[index], 1)

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(*self.shape)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> int:
        """After a failure every value is NaN, which makes the solver give up where it stands."""
        value: Any = np.nan
        if self.model.failure is None:
            try:
                pairs = zip(inputs, self.sizes, strict=True)
                value = self.function(*(np.frombuffer(b) if b else np.zeros(n) for b, n in pairs))
            except BaseException as error:
                self.model.failure = error
        if outputs[0] is not None:
            dense = value.toarray() if sp.issparse(value) else value
            np.frombuffer(outputs[0])[:] = np.ravel(dense, order="F")
        return 0
