import lightning
import pytest
import torch
from lightning.pytorch.callbacks import BackboneFinetuning, ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from torch.utils.data import DataLoader, TensorDataset

from specgrad.lightning import BBEpochCallback
from specgrad.optim import BB, AutoBB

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


class Manual(Linear):
    def __init__(self, make):
        super().__init__(make)
        self.automatic_optimization = False

    def training_step(self, batch, index):
        self.optimizers().zero_grad()
        self.manual_backward(super().training_step(batch, index))
        self.optimizers().step()


class UsesUpItsBatch(Linear):
    def training_step(self, batch, index):
        return super().training_step([batch.pop(0), batch.pop()], index)


@pytest.mark.filterwarnings("error:AutoBB")
@pytest.mark.parametrize(
    "options",
    [
        {"kind": UsesUpItsBatch},
        {"kind": Manual},
        {"accumulate_grad_batches": 3, "gradient_clip_val": 0.1},
        {"precision": "bf16-mixed"},
        {"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 2.0**10))},
    ],
)
def test_autobb_trains(tmp_path, options):
    steps = 30 * -(-7 // options.get("accumulate_grad_batches", 1))
    module = fit(lambda params: AutoBB(params, steps), 30, tmp_path, limit_val_batches=0, **options)
    assert module.layer.weight[0].tolist() == pytest.approx([1, -2, 3], abs=0.05)


def test_autobb_takes_the_group_that_a_callback_adds(tmp_path):
    class WithBackbone(Linear):
        def __init__(self, make):
            super().__init__(make)
            self.backbone = torch.nn.Linear(3, 3)
            self.first = self.backbone.weight.detach().clone()

        def training_step(self, batch, index):
            return super().training_step([self.backbone(batch[0]), batch[1]], index)

    def make(params):
        return AutoBB([p for p in params if p.requires_grad])

    with pytest.warns(UserWarning, match="ignores any lr"):
        module = fit(make, 4, tmp_path, kind=WithBackbone, callbacks=[BackboneFinetuning(2)])
    assert not torch.equal(module.backbone.weight, module.first)


def test_the_callback_ends_an_epoch_that_a_hook_cuts_short(tmp_path):
    class Cut(Linear):
        def on_train_batch_start(self, batch, index):
            return -1 if index == 4 else None

    module = fit(BB, 3, tmp_path, kind=Cut, callbacks=[BBEpochCallback()])
    assert module.trainer.optimizers[0].epoch == 3
