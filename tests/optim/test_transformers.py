"""Hugging Face's Trainer and accelerate, on a pretrained encoder with LoRA."""

import pytest
import torch

from specgrad.optim import BB, AutoBB

transformers, peft = pytest.importorskip("transformers"), pytest.importorskip("peft")
accelerate = pytest.importorskip("accelerate")

from specgrad.transformers import SpectralTrainer, SpectralTrainerMixin  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error:AutoBB", "error:A scheduler")
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
WORDS = [
    "dog cat horse cow sheep goat lion tiger bear wolf fox rabbit",
    "bread rice cheese soup pasta cake apple salad butter pie honey pizza",
]


@pytest.fixture(scope="module")
def examples():
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(ENCODER)
        transformers.AutoModel.from_pretrained(ENCODER)
    except OSError:
        pytest.skip(f"needs a network, to load {ENCODER}")
    rows = [(word, label) for label, words in enumerate(WORDS) for word in words.split()]
    return [{"input_ids": tokenizer(word).input_ids[:3], "labels": label} for word, label in rows]


def encoder():
    torch.manual_seed(0)
    kind = transformers.AutoModelForSequenceClassification
    model = kind.from_pretrained(ENCODER, num_hidden_layers=2)
    return peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS", r=4, lora_dropout=0.1))


def arguments(folder, **options):
    quiet = {"report_to": "none", "disable_tqdm": True, "use_cpu": True, "logging_steps": 1}
    return transformers.TrainingArguments(
        str(folder), per_device_train_batch_size=4, **quiet, **options
    )


def logged(trainer, key):
    return [entry[key] for entry in trainer.state.log_history if key in entry]


def test_fine_tunes_logs_its_true_rate_and_resumes_exactly(examples, tmp_path):
    class Rates(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, optimizer, **kwargs):
            rates.append(optimizer.param_groups[0]["lr"])

    def trainer(**options):
        settings = {"max_steps": 99, "save_steps": 10, "eval_strategy": "steps", "eval_steps": 33}
        args = arguments(tmp_path, gradient_accumulation_steps=2, weight_decay=0.01, **settings)
        return SpectralTrainer(
            encoder(), args, train_dataset=examples, eval_dataset=examples, **options
        )

    rates, whole = [], trainer(callbacks=[Rates()])
    whole.train()
    group = whole.optimizer.param_groups[0]
    assert logged(whole, "eval_loss")[-1] < 0.2 and logged(whole, "learning_rate") == rates
    assert group["steps"] == group["total_steps"] == len(rates) == 99
    assert group["decoupled_weight_decay"] and group["weight_decay"] == 0.01

    resumed = trainer()
    resumed.train(resume_from_checkpoint=str(tmp_path / "checkpoint-10"))
    assert all(map(torch.equal, resumed.model.parameters(), whole.model.parameters()))


class Line(torch.nn.Linear):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(3, 2)

    def forward(self, x):
        return {"loss": (super().forward(x) - x[:, :2]).square().mean()}


POINTS = [{"x": x} for x in torch.randn(16, 3, generator=torch.Generator().manual_seed(0))]


def test_the_mixin_keeps_a_subclass_and_takes_options(tmp_path):
    class Counting(transformers.Trainer):
        passes = 0

        def compute_loss(self, *args, **kwargs):
            self.passes += 1
            return super().compute_loss(*args, **kwargs)

    class Both(SpectralTrainerMixin, Counting):
        pass

    args = arguments(tmp_path, num_train_epochs=25, save_strategy="no")
    options = (AutoBB, {"metric": "diagonal"})
    trainer = Both(Line(), args, train_dataset=POINTS, optimizer_cls_and_kwargs=options)
    trainer.train()
    assert trainer.passes == 100 and logged(trainer, "loss")[-1] < 1e-2
    assert trainer.optimizer.param_groups[0]["metric"] == "diagonal"


def test_bb_keeps_its_rate_or_says_that_it_cannot(tmp_path):
    def train(kind):
        model, args = Line(), arguments(tmp_path, num_train_epochs=4, save_strategy="no")
        optimizer = BB(model.parameters(), 0.1, beta=1)
        kind(model, args, train_dataset=POINTS, optimizers=(optimizer, None)).train()
        return optimizer

    optimizer = train(SpectralTrainer)
    assert optimizer.epoch == 4 and optimizer.param_groups[0]["lr"] != 0.1
    with pytest.warns(UserWarning, match="plain SGD"):
        train(transformers.Trainer)


def test_the_plain_trainer_takes_autobb(tmp_path):
    model, args = Line(), arguments(tmp_path, max_steps=100, save_strategy="no")
    optimizers = AutoBB(model.parameters(), 100), None
    trainer = transformers.Trainer(model, args, train_dataset=POINTS, optimizers=optimizers)
    with pytest.warns(UserWarning, match="ignores any lr"):
        trainer.train()
    assert logged(trainer, "loss")[-1] < 1e-2


class AddsAWeight(transformers.Trainer):
    """As sentence-transformers adds its losses' weights."""

    def compute_loss(self, model, inputs, **kwargs):
        return super().compute_loss(model, inputs, **kwargs) + self.added.square().sum()

    def get_optimizer_cls_and_kwargs(self, args, model=None):
        kind, options = super().get_optimizer_cls_and_kwargs(args, model)
        return kind, options | {"optimizer_dict": [{"params": [*model.parameters(), self.added]}]}


class BuildsItsOwn(AddsAWeight):
    def create_optimizer(self, model=None):
        fast = {"params": [self.added], "lr": 3 * self.args.learning_rate}
        groups = [{"params": self.model.parameters()}, fast]
        self.optimizer = self.optimizer or torch.optim.AdamW(groups, self.args.learning_rate)
        return self.optimizer


def train_with_bases(folder, *bases):
    args = arguments(folder, max_steps=5, save_strategy="no")
    trainer = type("Mine", bases, {})(Line(), args, train_dataset=POINTS)
    trainer.added = torch.ones(1, requires_grad=True)
    trainer.train()
    return trainer


@pytest.mark.parametrize(("base", "scales"), [(AddsAWeight, [1]), (BuildsItsOwn, [1, 3])])
def test_the_mixin_keeps_the_groups_that_a_subclass_makes(tmp_path, base, scales):
    trainer = train_with_bases(tmp_path, SpectralTrainerMixin, base)
    assert type(trainer.optimizer.optimizer) is AutoBB and trainer.added < 0.99
    assert [group["lr_scale"] for group in trainer.optimizer.param_groups] == pytest.approx(scales)


def test_the_mixin_says_when_it_is_overridden(tmp_path):
    with pytest.warns(UserWarning, match="uses AdamW, and not AutoBB"):
        train_with_bases(tmp_path, BuildsItsOwn, SpectralTrainer)


def test_accelerates_accumulation_takes_one_step_a_window():
    accelerator, model = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2), Line()
    optimizer = accelerator.prepare(AutoBB(model.parameters(), 10))
    for x in torch.ones(6, 4, 3):
        with accelerator.accumulate(model):
            accelerator.backward(model(x)["loss"])
            optimizer.step()
    assert optimizer.param_groups[0]["steps"] == 3
