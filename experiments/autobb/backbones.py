"""Pretrained models, the ways to tune them, and data for them. They load from huggingface.co.

Inputs are a few tokens long, so that a run takes seconds on one core.
"""

import ast
import copy
import functools
import re
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

import torch
from torch import nn
from torch.nn import functional as F

from experiments.autobb.tasks import Data, digits, split

MINILM, GPT = "sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"
PACKAGES = ("asyncio", "email", "logging", "tkinter", "unittest")
FORMANTS = torch.tensor([[730.0, 1090], [530, 1840], [270, 2290], [570, 840], [300, 870]])
HERTZ = 16_000


def from_hub(kind, name, **options):
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return getattr(transformers, kind).from_pretrained(name, **options)


def loaded_once(load):
    cached = functools.cache(load)

    def fresh_copy(*args):
        with torch.random.fork_rng():  # the first run must draw what a later one does
            return copy.deepcopy(cached(*args))

    return fresh_copy


def shuffled(rows, count=None):
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[:count]]


def docstrings(package):
    for path in sorted(Path(sysconfig.get_path("stdlib"), package).rglob("*.py")):
        if "test" not in path.parent.parts[-2:]:
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                    text = " ".join((ast.get_docstring(node) or "").split())
                    yield from (s for s in re.split(r"(?<=\.) ", text) if len(s.split()) >= 8)


@functools.cache
def sentences(name):
    """Which package of Python's library is this sentence from? Returns the vocabulary too."""
    tokenizer, rows = from_hub("AutoTokenizer", name), []
    for label, package in enumerate(PACKAGES):
        codes = tokenizer(sorted(set(docstrings(package))), max_length=8, truncation=True).input_ids
        rows.append(F.pad(shuffled(torch.tensor(codes), 300), (0, 1), value=label))
    rows = shuffled(torch.cat(rows))
    vocabulary, codes = rows[:, :-1].unique(return_inverse=True)
    return vocabulary, split(codes, rows[:, -1])


@functools.cache
def prose(name):
    """The next token of Python's language reference."""
    corpus = " ".join(" ".join(topics[key] for key in sorted(topics)).split())
    codes = torch.tensor(from_hub("AutoTokenizer", name)(corpus).input_ids)
    vocabulary, windows = shuffled(codes.unfold(0, 9, 8), 600).unique(return_inverse=True)
    return vocabulary, split(windows[:, :-1], windows[:, 1:])


def pictures() -> Data:
    train, labels, test, test_labels = digits(1600, (1, 28, 28))
    return train, labels, test[:400], test_labels[:400]


@functools.cache
def vowels() -> Data:
    """Synthetic speech: an eighth of a second of one of five vowels, in many voices, and noise."""
    generator, count = torch.Generator().manual_seed(0), 1500
    labels = torch.randint(len(FORMANTS), (count,), generator=generator)
    formants = FORMANTS[labels] * (0.13 * torch.randn(count, 2, generator=generator)).exp()
    pitch = 90 + 140 * torch.rand(count, 1, generator=generator)
    times, waves = torch.arange(2000) / HERTZ, torch.zeros(count, 2000)
    for harmonic in range(1, 31):
        loudness = (1 / (1 + ((harmonic * pitch - formants) / 90) ** 2)).sum(1, keepdim=True)
        waves += loudness * (2 * torch.pi * harmonic * pitch * times).sin()
    waves = waves / waves.std(1, keepdim=True) + 0.3 * torch.randn(waves.shape, generator=generator)
    return split(waves, labels)


@functools.cache
def spectrograms() -> Data:
    extract = from_hub("AutoFeatureExtractor", "openai/whisper-tiny")
    train, labels, test, test_labels = vowels()
    options = {"sampling_rate": HERTZ, "max_length": 2000, "return_tensors": "pt"}
    train, test = (extract(list(0.1 * x.numpy()), **options).input_features for x in (train, test))
    return train, labels, test, test_labels


@loaded_once
def text_model(kind, name, corpus, classes=None):
    """Cut down to the tokens that occur, which saves most of its time."""
    options = {"num_labels": classes} if classes else {}
    model, vocabulary = from_hub(kind, name, **options), corpus(name)[0]
    table = model.get_input_embeddings().weight.data
    table[: len(vocabulary)] = table[vocabulary]
    model.resize_token_embeddings(len(vocabulary))
    return model.float()


@loaded_once
def dino():
    model = from_hub("AutoModel", "facebook/dinov2-small")
    places = model.embeddings.interpolate_pos_encoding(torch.zeros(1, 5, 384), 28, 28)
    model.embeddings.position_embeddings = nn.Parameter(places.detach().clone())
    return model


@loaded_once
def whisper(size):
    encoder = from_hub("AutoModel", f"openai/whisper-{size}").encoder
    encoder.config.max_source_positions = 6
    encoder.embed_positions = nn.Embedding.from_pretrained(encoder.embed_positions.weight[:6])
    return encoder


@loaded_once
def resnet():
    import timm

    return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10, in_chans=1)


class Headed(nn.Module):
    """A fresh head on the mean of a backbone's tokens."""

    def __init__(self, body, classes=5):
        super().__init__()
        self.body, self.head = body, nn.Linear(body.config.hidden_size, classes)

    def forward(self, x):
        x = x.expand(-1, 3, -1, -1) if x.ndim == 4 else x
        return self.head(self.body(x).last_hidden_state.mean(1))


class Logits(nn.Module):
    def __init__(self, body):
        super().__init__()
        self.body = body

    def forward(self, codes):
        return self.body(codes).logits


def encoder(name, kind="AutoModel"):
    return Headed(text_model(kind, name, sentences))


def decoder(name=GPT):
    return Logits(text_model("AutoModelForCausalLM", name, prose))


def only(pattern, model):
    """Train the head, and the weights whose names match."""
    for name, p in model.named_parameters():
        p.requires_grad_(bool(re.search(rf"{pattern}|^head\.|^fc\.", name)))
    return model


def adapted(model, method="Lora", **options):
    """Train the head, and what a method of the peft library adds."""
    import peft

    model.body = peft.inject_adapter_in_model(
        getattr(peft, f"{method}Config")(**options), model.body
    )
    return model


def with_bottlenecks(model, after, starts_at_zero):
    """Houlsby's adapters, each added to the output of a layer whose name ends in ``after``."""
    model.adapters = nn.ModuleList()
    for name, layer in only("^$", model).body.named_modules():
        if name.endswith(after):
            width = layer.out_features
            adapter = nn.Sequential(nn.Linear(width, 24), nn.GELU(), nn.Linear(24, width))
            for p in adapter[2].parameters() if starts_at_zero else ():
                nn.init.zeros_(p)
            layer.register_forward_hook(lambda _, __, out, adapter=adapter: out + adapter(out))
            model.adapters.append(adapter)
    return model


def with_prompt(model, layer, spread):
    """Four trained tokens join those that ``layer`` of the body gives."""
    only("^$", model)
    model.prompt = nn.Parameter(spread * torch.randn(4, model.body.config.hidden_size))
    model.body.get_submodule(layer).register_forward_hook(
        lambda _, __, out: torch.cat([model.prompt.expand(len(out), -1, -1), out], 1)
    )
    return model
