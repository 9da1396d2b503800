"""`Constrained` with what people put around an optimizer."""

import contextlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

torch = pytest.importorskip("torch")

from loops import LIMITS, batches, classifier, flat, is_good, take, terms, trained  # noqa: E402
from torch.utils.checkpoint import checkpoint  # noqa: E402

from offo_framework import UsageError  # noqa: E402
from offo_framework.optim import Constrained  # noqa: E402


def test_the_plain_loop():
    assert is_good(trained(300))


@pytest.mark.parametrize("divisor", [4, 1])
def test_accumulated_gradients_agree_with_the_joined_batch(divisor):
    model = classifier()
    optimizer = Constrained(model.parameters(), LIMITS, 300)
    for rows in batches(300):
        optimizer.zero_grad()
        for part in np.split(rows, 4):
            (optimizer.lagrangian(*terms(model, part)) / divisor).backward()
        optimizer.step()
    assert is_good(model)
    assert flat(model) == pytest.approx(flat(trained(300)), abs=1e-6 if divisor == 4 else 0.1)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_with_a_scaler_and_clipping(dtype):
    model = classifier(torch.float32)
    optimizer = Constrained(model.parameters(), LIMITS, 300)
    scaler = torch.amp.GradScaler("cpu", 2.0**22, enabled=dtype == torch.float16)
    for rows in batches(300):
        optimizer.zero_grad()
        with torch.autocast("cpu", dtype):
            value = optimizer.lagrangian(*terms(model, rows))
        scaler.scale(value).backward()
        scaler.unscale_(optimizer)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        scaler.step(optimizer)
        scaler.update()
    assert is_good(model) and scaler.get_scale() < 2.0**22


def test_parameters_in_bfloat16_have_their_state_in_float32():
    model = classifier(torch.bfloat16)
    take(model, optimizer := Constrained(model.parameters(), LIMITS, 300), batches(300))
    (state,) = optimizer.state_dict()["state"].values()
    assert {v.dtype for v in state.values() if torch.is_tensor(v)}.isdisjoint([torch.bfloat16])
    assert is_good(model.double())


def test_activation_checkpointing():
    def run(reentrant):
        def forward(inputs):
            return checkpoint(model[1:], model[0](inputs), use_reentrant=reentrant)

        model = classifier()
        return take(model, Constrained(model.parameters(), LIMITS, 20), batches(20), forward)

    assert flat(run(False)) == pytest.approx(flat(trained(20)), abs=1e-12)
    with pytest.raises(UsageError, match="use_reentrant=False"):
        run(True)


@pytest.mark.slow
def test_a_compiled_model():
    model = classifier()
    compiled = torch.compile(model, backend="aot_eager")
    with torch._functorch.config.patch(donated_buffer=False):
        take(model, Constrained(model.parameters(), LIMITS, 300), batches(300), compiled)
    assert is_good(model)


def test_a_sparse_embedding():
    torch.manual_seed(0)
    table = torch.nn.Embedding(6, 3, sparse=True)
    optimizer = Constrained(table.parameters(), [(None, 1)], 400)
    for _ in range(400):
        optimizer.zero_grad()
        vectors = table(torch.arange(6))
        optimizer.lagrangian(-vectors.sum(), [vectors.norm(dim=1)]).backward()
        optimizer.step()
    assert table.weight.detach() == pytest.approx(torch.full((6, 3), 3**-0.5), abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("parts", [1, 2])
def test_lightning_with_a_resumed_run(parts, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = classifier()

        def training_step(self, batch):
            return self.optimizers().lagrangian(*terms(self.model, batch))

        def configure_optimizers(self):
            return Constrained(self.parameters(), LIMITS, self.trainer.estimated_stepping_batches)

    class Save(lightning.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.save_checkpoint(tmp_path / f"{trainer.current_epoch}.ckpt")

    def fit(**keywords):
        off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_epochs=3,
            callbacks=[Save()],
            accumulate_grad_batches=parts,
            default_root_dir=tmp_path,
            **dict.fromkeys(off, False),
        )
        rows = np.array(batches(100)).reshape(100 * parts, -1)
        trainer.fit(module := Module(), torch.utils.data.DataLoader(rows, None), **keywords)
        return module.model

    assert is_good(whole := fit())
    assert np.array_equal(flat(fit(ckpt_path=tmp_path / "0.ckpt")), flat(whole))


#: Each way: the keywords of DistributedDataParallel, and the batches that a step accumulates.
WAYS = {
    "plain": ({}, 1),
    "accumulated": ({}, 2),
    "unused": ({"find_unused_parameters": True, "gradient_as_bucket_view": True}, 1),
    "static": ({"static_graph": True}, 1),
}


def shared_out(wrap, pick, parts, steps=100):
    model = classifier()
    forward, optimizer = wrap(model), Constrained(model.parameters(), LIMITS, steps)
    for rows in batches(steps):
        optimizer.zero_grad()
        for index, part in enumerate(np.split(rows, parts), 1):
            quiet = index < parts and forward is not model
            with forward.no_sync() if quiet else contextlib.nullcontext():
                (optimizer.lagrangian(*terms(model, pick(part), forward)) / parts).backward()
        optimizer.step()
    return np.concatenate([flat(model), *(y.ravel() for y in optimizer.multipliers)])


def one_of_two(rank, folder):
    torch.distributed.init_process_group("gloo", (folder / "store").as_uri(), None, 2, rank)
    for name, (keywords, parts) in WAYS.items():
        wrap = lambda m, k=keywords: torch.nn.parallel.DistributedDataParallel(m, **k)  # noqa: E731
        np.save(folder / f"{name}{rank}.npy", shared_out(wrap, lambda rows: rows[rank::2], parts))
    torch.distributed.destroy_process_group()


@pytest.mark.slow
@pytest.mark.skipif(not torch.distributed.is_available(), reason="PyTorch lacks it")
def test_two_processes_agree_with_one_on_the_joined_batches(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1] / "fixtures"))
    ranks = [subprocess.Popen([sys.executable, __file__, rank, tmp_path]) for rank in "01"]
    try:
        assert [process.wait(120) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()
    for name, (_, parts) in WAYS.items():
        first, second = (np.load(tmp_path / f"{name}{rank}.npy") for rank in "01")
        assert np.array_equal(first, second), name
        assert first == pytest.approx(shared_out(lambda m: m, lambda r: r, parts), abs=1e-8), name


if __name__ == "__main__":
    one_of_two(int(sys.argv[1]), Path(sys.argv[2]))
