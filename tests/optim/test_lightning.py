import lightning
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import CatMetric, SumMetric

from specgrad.lightning import BBEpochCallback
from specgrad.optim import BB, AutoBB, rate

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
X = torch.randn(70, 3, generator=torch.Generator().manual_seed(0))
BATCHES = DataLoader(TensorDataset(X, X @ torch.tensor([[1.0], [-2], [3]])), batch_size=10)


class Linear(lightning.LightningModule):
    def __init__(self, make):
        super().__init__()
        torch.manual_seed(0)
        self.layer, self.make = torch.nn.Linear(3, 1), make

    def training_step(self, batch, index):
        return (self.layer(batch[0]) - batch[1]).square().mean()

    validation_step = training_step

    def configure_optimizers(self):
        return self.make(self.parameters())


def fit(make, epochs, folder, checkpoint=None, kind=Linear, **options):
    module = kind(make)
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=epochs, default_root_dir=folder, **quiet, **options
    )
    trainer.fit(module, BATCHES, BATCHES, ckpt_path=checkpoint)
    return module


@pytest.mark.parametrize(("accumulate", "steps"), [(1, 7), (3, 3)])
def test_the_callback_ends_epochs_also_across_a_resume(tmp_path, accumulate, steps):
    def counted(params):
        return BB(params, beta=0.5, steps_per_epoch=steps)

    def uncounted(params):
        return BB(params, beta=0.5)

    options = {"accumulate_grad_batches": accumulate}
    expected = fit(counted, 5, tmp_path, **options)
    saver = ModelCheckpoint(tmp_path / "saved", save_on_train_epoch_end=False)
    fit(uncounted, 3, tmp_path, callbacks=[BBEpochCallback(), saver], **options)
    module = fit(
        uncounted, 5, tmp_path, saver.best_model_path, callbacks=[BBEpochCallback()], **options
    )
    assert module.trainer.optimizers[0].epoch == 5
    assert torch.equal(module.layer.weight, expected.layer.weight)


def test_the_callback_needs_a_bb(tmp_path):
    with pytest.raises(ValueError, match="return a BB"):
        fit(torch.optim.Adam, 1, tmp_path, callbacks=[BBEpochCallback()])


@pytest.mark.parametrize(
    "options",
    [{}, {"accumulate_grad_batches": 3}, {"gradient_clip_val": 0.1}, {"precision": "bf16-mixed"}],
)
def test_autobb_under_automatic_optimization(tmp_path, options):
    batches = options.get("accumulate_grad_batches", 1)

    def make(params):
        return AutoBB(params, 40 * -(-7 // batches), accumulation_steps=batches)

    weights = fit(make, 40, tmp_path, limit_val_batches=0, **options).layer.weight
    assert weights[0].tolist() == pytest.approx([1, -2, 3], abs=0.05)


def test_autobb_asks_to_be_told_of_lightnings_accumulation(tmp_path):
    with pytest.raises(ValueError, match="accumulation_steps"):
        fit(lambda params: AutoBB(params, 100), 1, tmp_path, accumulate_grad_batches=2)


def test_the_callback_ends_an_epoch_that_a_hook_cuts_short(tmp_path):
    class Cut(Linear):
        def on_train_batch_start(self, batch, index):
            return -1 if index == 4 else None

    module = fit(BB, 3, tmp_path, kind=Cut, callbacks=[BBEpochCallback()])
    assert module.trainer.optimizers[0].epoch == 3


def test_a_probe_leaves_no_trace_in_logs_metrics_or_buffers(tmp_path):
    first_losses, seen = {}, []

    class Logging(Linear):
        def __init__(self, make):
            super().__init__(make)
            self.count, self.rows = SumMetric(), CatMetric()
            self.register_buffer("calls", torch.tensor(0))

        def training_step(self, batch, index):
            loss = super().training_step(batch, index)
            if first_losses.setdefault(self.global_step, loss.item()) != loss.item():
                loss = loss + torch.nan
            self.count(len(batch[0]))
            self.rows.update(batch[1])
            self.calls += 1
            self.log_dict({"loss": loss}, on_epoch=True)
            return loss

        def on_train_batch_end(self, outputs, batch, index):
            seen.append((outputs["loss"].item(), self.trainer.callback_metrics["loss_step"].item()))

    options = {"callbacks": [EarlyStopping("loss_epoch", patience=99)], "limit_val_batches": 0}
    module = fit(lambda params: AutoBB(params, 70), 10, tmp_path, kind=Logging, **options)
    assert module.trainer.optimizers[0].param_groups[0]["samples"] > 0
    assert seen == [(loss, loss) for loss in first_losses.values()] and module.calls == 70
    assert module.count.compute() == len(module.rows.compute()) == 700


def test_a_window_of_one_batch_gives_a_sample_of_the_right_size(tmp_path, monkeypatch):
    """On equal batches, a window's secant is the same however many of them it holds."""
    samples = {}

    class Same(Linear):
        def training_step(self, batch, index):
            return (self.layer.weight - 5).square().sum()

    monkeypatch.setattr(rate, "absorb", lambda run, sample: samples.update({size: sample.bb1}) or 1)
    for size in (1, 4):
        options = {
            "limit_train_batches": size,
            "accumulate_grad_batches": 4,
            "limit_val_batches": 0,
        }
        fit(
            lambda params: AutoBB(params, 1, accumulation_steps=4),
            1,
            tmp_path,
            kind=Same,
            **options,
        )
    # The metric of the short window is a quarter of the full one's, as its gradient is.
    assert samples[1] == pytest.approx(samples[4] / 4, rel=0.02)
