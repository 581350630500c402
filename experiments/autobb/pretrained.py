"""Fine-tuning tasks. The models load by name from huggingface.co."""

import ast
import functools
import re
import sysconfig
from dataclasses import replace
from pathlib import Path
from pydoc_data.topics import topics

import torch
from tasks import Data, Task, digits, split, token_loss
from torch import nn
from torch.nn import functional as F

ENCODER, DECODER = "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"
PACKAGES = ("asyncio", "email", "logging", "tkinter", "unittest")


def from_hub(kind, name, **options):
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return getattr(transformers, kind).from_pretrained(name, **options)


def sentences(package):
    for path in sorted(Path(sysconfig.get_path("stdlib"), package).rglob("*.py")):
        if "test" not in path.parent.parts[-2:]:
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                    text = " ".join((ast.get_docstring(node) or "").split())
                    yield from (s for s in re.split(r"(?<=\.) ", text) if len(s.split()) >= 6)


def shuffled(rows, count):
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:count]]


@functools.cache
def labelled_sentences():
    """Which package of Python's library is this sentence from? Returns the vocabulary too."""
    tokenizer, rows = from_hub("AutoTokenizer", ENCODER), []
    for label, package in enumerate(PACKAGES):
        texts = sorted(set(sentences(package)))
        codes = tokenizer(texts, max_length=10, truncation=True, padding="max_length").input_ids
        rows.append(F.pad(shuffled(torch.tensor(codes), 250), (0, 1), value=label))
    rows = shuffled(torch.cat(rows), None)
    vocabulary, codes = rows[:, :-1].unique(return_inverse=True)
    return vocabulary, split(codes, rows[:, -1])


@functools.cache
def prose():
    corpus = " ".join(" ".join(topics[key] for key in sorted(topics)).split())
    codes = torch.tensor(from_hub("AutoTokenizer", DECODER)(corpus).input_ids)
    vocabulary, windows = shuffled(codes.unfold(0, 17, 16), 300).unique(return_inverse=True)
    return vocabulary, split(windows[:, :-1], windows[:, 1:])


class Logits(nn.Module):
    """A transformer cut down to the tokens that occur, which saves most of its time."""

    def __init__(self, kind, name, vocabulary, lora=None, **options):
        super().__init__()
        self.model = from_hub(kind, name, **options)
        table = self.model.get_input_embeddings().weight.data
        table[: len(vocabulary)] = table[vocabulary]
        self.model.resize_token_embeddings(len(vocabulary))
        if lora:
            from peft import LoraConfig, get_peft_model

            self.model = get_peft_model(self.model, LoraConfig(r=8, lora_alpha=16, **lora))

    def forward(self, codes):
        return self.model(input_ids=codes).logits


def classifier(lora=None):
    kind, vocabulary = "AutoModelForSequenceClassification", labelled_sentences()[0]
    return Logits(kind, ENCODER, vocabulary, lora, num_labels=len(PACKAGES))


def language_model():
    lora = {"task_type": "CAUSAL_LM", "fan_in_fan_out": True}
    return Logits("AutoModelForCausalLM", DECODER, prose()[0], lora)


def resnet():
    import timm

    return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10, in_chans=1)


def few_digits() -> Data:
    train, labels, test, test_labels = digits(1600, (1, 28, 28))
    return train, labels, test[:400], test_labels[:400]


def sentence_task(model, steps):
    return Task(lambda: labelled_sentences()[1], model, F.cross_entropy, 12, steps, first_power=-7)


def with_lora():
    return classifier({"task_type": "SEQ_CLS"})


TASKS = {
    "encoder_lora": replace(sentence_task(with_lora, 80), first_power=-5),
    "encoder_full": sentence_task(classifier, 80),
    "resnet_full": Task(few_digits, resnet, F.cross_entropy, 24, 80, first_power=-5),
    "decoder_lora": Task(lambda: prose()[1], language_model, token_loss, 4, 60, first_power=-5),
}
TASKS |= {
    f"{name}_150": replace(TASKS[name], steps=150) for name in ("encoder_lora", "encoder_full")
}
