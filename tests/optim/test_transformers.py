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
        settings = {"max_steps": 42, "save_steps": 10, "eval_strategy": "steps", "eval_steps": 21}
        args = arguments(tmp_path, gradient_accumulation_steps=2, weight_decay=0.01, **settings)
        return SpectralTrainer(
            encoder(), args, train_dataset=examples, eval_dataset=examples, **options
        )

    rates, whole = [], trainer(callbacks=[Rates()])
    whole.train()
    group = whole.optimizer.param_groups[0]
    assert logged(whole, "eval_loss")[-1] < 0.2 and logged(whole, "learning_rate") == rates
    assert group["steps"] == group["total_steps"] == len(rates) == 42 and group["samples"] > 0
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
    assert 100 < trainer.passes <= 110 and logged(trainer, "loss")[-1] < 1e-2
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


def test_accelerates_accumulation_refuses_a_closure():
    accelerator, model = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2), Line()
    optimizer = accelerator.prepare(AutoBB(model.parameters(), 10))
    with pytest.raises(ValueError, match="accelerate skips the closure"):
        for x in torch.ones(2, 4, 3):
            with accelerator.accumulate(model):
                optimizer.step(lambda x=x: accelerator.backward(model(x)["loss"]))
