"""Who makes the calls, and whether the run was killed, does not change the answer."""

import json
import multiprocessing.pool
import os
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from offo_framework import minimize
from offo_framework.errors import UsageError
from offo_framework.problems import workers as spreading


def bowl(centre):
    return lambda x, rng: float(((x - centre - rng.standard_normal(2)) ** 2).sum())


def simulate(fun=None, arguments=(), **options):
    options = {"max_evaluations": 300, "seed": 0, **options}
    return minimize(fun or bowl([1, -2]), [4.0, 3.0], options=options, **dict(arguments))


def assert_same(one, other):
    assert one.x.tobytes() == other.x.tobytes()
    assert (one.nfev, one.gap, one.fun) == (other.nfev, other.gap, other.fun)


def test_processes_take_a_closure():
    assert_same(simulate(workers=2), simulate())


def test_a_worker_starts_without_scipy():
    def fun(x, rng):
        import sys

        return float(x @ x + rng.standard_normal()) if "scipy" not in sys.modules else np.nan

    assert "failed" not in simulate(fun, workers=2).message


@pytest.mark.slow
@pytest.mark.parametrize("convert", [int, np.float32, lambda value: [value]])
def test_a_worker_converts_other_kinds_of_number(convert):
    inner = bowl([1, -2])

    def fun(x, rng):
        return convert(100 * inner(x, rng))

    assert_same(simulate(fun, workers=2, max_evaluations=100), simulate(fun, max_evaluations=100))


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_worker_reports_a_missing_return():
    def fun(x, rng):
        pass

    with pytest.raises(UsageError, match="fun"):
        simulate(fun, workers=2)


def test_executors_and_maps_are_taken():
    with ThreadPoolExecutor(3) as pool:
        for workers in (pool, pool.map, map):
            assert_same(simulate(workers=workers), simulate())


@pytest.fixture
def dask():
    distributed = pytest.importorskip("dask.distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": None,
    }
    with (
        pytest.importorskip("dask").config.set({"distributed.deploy.lost-worker-timeout": "10m"}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_dask_is_taken(dask):
    assert_same(simulate(workers=dask, max_evaluations=100), simulate(max_evaluations=100))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Dask cluster has no workers")
def test_a_call_that_kills_dasks_workers_is_given_up(dask, tmp_path):
    def fun(x, rng):
        with (tmp_path / "deaths").open("a") as file:
            file.write("x")
        os._exit(1)

    with spreading.spreading(dask) as runner:
        for deaths in (1, 2, 2):
            assert list(runner(fun, [(np.zeros(2), 7)])) == [None]
            assert len((tmp_path / "deaths").read_text()) == deaths


@pytest.mark.slow
def test_a_cluster_without_workers_does_not_hold_the_run(dask, monkeypatch):
    monkeypatch.setattr(spreading, "LONGEST_WAIT", 0.1)

    def lose_the_workers(x):
        dask.cluster.scale(0)

    with pytest.warns(UserWarning, match="no workers"), pytest.raises(BrokenExecutor) as caught:
        simulate(arguments={"callback": lose_the_workers}, workers=dask, optimality=0)
    assert caught.value.result.nit > 0
    with pytest.warns(UserWarning, match="no workers"):  # this one may yet get its first
        assert simulate(workers=dask, time_limit=1).reason == "time_limit"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["processes", "executor", "map"])
def test_a_call_that_hangs_ends_at_the_time_limit(kind, tmp_path):
    release, sound = tmp_path / "release", bowl([1, -2])

    def fun(x, rng):
        for _ in range(1200):
            if x[0] > 2 or release.exists():
                return sound(x, rng)
            time.sleep(0.05)
        raise AssertionError("The run has waited for a minute.")

    with ThreadPoolExecutor(2) as executor, multiprocessing.pool.ThreadPool(2) as pool:
        workers = {"processes": 2, "executor": executor, "map": pool.map}[kind]
        result = simulate(fun, workers=workers, time_limit=2 if kind == "processes" else 0.5)
        release.touch()
    assert (result.reason, result.success) == ("time_limit", False)


def test_a_worker_starts_no_call_after_the_time_limit():
    calls = []

    def late(task, jobs):
        time.sleep(0.3)
        try:
            return list(map(task, jobs))
        finally:
            done.set()

    done = threading.Event()
    simulate(lambda x, rng: calls.append(x) or 0.0, workers=late, time_limit=0.2)
    assert done.wait(60) and not calls


def test_a_generous_time_limit_changes_nothing():
    with ThreadPoolExecutor(2) as pool:
        for workers in (pool, pool.map):
            assert_same(simulate(workers=workers, time_limit=1e12), simulate())


def test_a_process_has_one_thread_and_may_grow(monkeypatch):
    for name in spreading.THREADS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("MKL_NUM_THREADS", "3")
    held = []

    def fun(x, rng):
        if x[0]:
            held.append(np.ones(45_000_000))
            time.sleep(1.1)  # loky looks at the memory once a second
        return os.getpid(), os.environ["OPENBLAS_NUM_THREADS"], os.environ["MKL_NUM_THREADS"]

    with spreading.spreading(2) as runner:
        found = [next(runner(fun, [(np.full(1, grow), 0)])) for grow in (0, 1, 0)]
    assert found == [(found[0][0], "1", "3")] * 3


def test_an_exception_with_a_constructor_of_its_own_comes_back_from_a_process():
    class Broke(Exception):
        def __init__(self, part, code):
            super().__init__(f"{part} broke")
            self.code, self.lock = code, threading.Lock()

    def fun(x, rng):
        raise Broke("the pump", 7)

    with pytest.raises(Broke, match=r"^the pump broke$") as caught:
        simulate(fun, workers=2)
    assert caught.value.code == 7 and "in fun" in str(caught.value.__cause__)


def spread_calls(solve):
    threads = []

    def noted(value):
        threads.append(threading.current_thread() is not threading.main_thread())
        return value

    with ThreadPoolExecutor(3) as pool:
        spread = solve(noted, {"workers": pool})
    share = np.mean(threads)
    assert spread.x.tobytes() == solve(noted, {}).x.tobytes()
    return share


def test_gradient_samples_are_spread():
    def solve(noted, options):
        def jac(x, rng):
            return noted(x - rng.standard_normal(2))

        return minimize(None, [4, 3], jac=jac, options={"max_gradients": 500, "seed": 0, **options})

    assert spread_calls(solve) > 0.9


@pytest.mark.slow
def test_sampled_constraints_are_spread():
    def solve(noted, options):
        mean = NonlinearConstraint(lambda x, rng: noted(x @ rng.normal(1, 1, 2)), 1, np.inf)
        options = {"max_gradients": 300, "seed": 0, **options}
        return minimize(
            lambda x: x @ x, [1, 2], jac=lambda x: 2 * x, constraints=mean, options=options
        )

    assert spread_calls(solve) > 0.9


def test_differences_of_an_exact_function_are_spread():
    def solve(noted, options):
        return minimize(lambda x: noted(((x - 1) ** 4).sum()), np.arange(8.0), options=options)

    assert spread_calls(solve) > 0.5


def test_a_worker_that_dies_costs_only_its_call(tmp_path):
    parent, mark, sound = os.getpid(), tmp_path / "died", bowl([1, -2])

    def fun(x, rng):
        if os.getpid() != parent and x[0] < 3:
            try:
                mark.mkdir()
                os._exit(1)
            except FileExistsError:
                pass
        return sound(x, rng)

    result = simulate(fun, workers=2)
    assert mark.exists() and result.nfev <= 300
    assert np.abs(result.x - [1, -2]).max() < 0.6


def test_an_error_in_a_worker_reaches_the_caller():
    def fun(x, rng):
        if threading.current_thread() is not threading.main_thread():
            raise KeyError("no such pump")
        return rng.random()

    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyError, match="no such pump"):
        simulate(fun, workers=pool)


def test_a_function_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(UsageError, match="cannot be sent to other processes"):
        simulate(lambda x, rng: lock.locked() + x @ x + rng.random(), workers=2)


@pytest.mark.parametrize("workers", [0, -2, 1.5, "4", True])
def test_a_bad_number_of_workers_is_refused(workers):
    with pytest.raises(UsageError, match="workers"):
        simulate(workers=workers)


def test_idle_workers_are_mentioned():
    result = minimize(lambda x: x @ x, [1.0], jac=lambda x: 2 * x, options={"workers": 2})
    assert "workers had no effect" in " ".join(result.notes)


class Killed(BaseException):
    pass


def dying_after(count, calls):
    sound = bowl([1, -2])

    def fun(x, rng):
        if len(calls) == count:
            raise Killed
        calls.append(x)
        return sound(x, rng)

    return fun


@pytest.mark.slow
@pytest.mark.parametrize("interval", [0, 1000])
@pytest.mark.parametrize("count", [10, 95, 250])
def test_a_resumed_run_repeats_no_call(tmp_path, count, interval):
    options = {"checkpoint": tmp_path / "run.ckpt", "checkpoint_interval": interval, "resume": True}
    before, after = [], []
    with pytest.raises(Killed):
        simulate(dying_after(count, before), **options)
    resumed = simulate(dying_after(-1, after), **options)
    assert_same(resumed, simulate())
    assert len(before) + len(after) <= resumed.nfev + 2


def test_a_journal_that_was_cut_loses_only_its_end(tmp_path):
    options = {"checkpoint": tmp_path / "run.ckpt", "checkpoint_interval": 1000, "resume": True}
    with pytest.raises(Killed):
        simulate(dying_after(95, []), **options)
    journal = tmp_path / "run.ckpt.calls"
    text = journal.read_text()
    assert json.loads(text.splitlines()[0]) == {"format_version": 1}
    journal.write_text(text[:-9])
    assert_same(simulate(**options), simulate())
