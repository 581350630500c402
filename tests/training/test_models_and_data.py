"""The groups ``model`` and ``data``, as a student would use them."""

import gzip
import json
import shutil
import struct
import sys

import numpy as np
import pytest
import torch
from torch.nn import functional

from helpers import ROOT, SHARED, needs_shared, read_rows
from specgrad.errors import InputError
from specgrad.generators import seed_all
from specgrad.training.mnist import SAMPLE, load_idx_folder, load_mnist, load_relative
from specgrad.training.module import Classifier
from specgrad.training.own_data import load_npz

OWN = """
import random
import numpy, torch
from torch import nn

class Noisy(nn.Module):
    def __init__(self, in_features, num_classes, hidden=7):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(in_features, hidden), nn.BatchNorm1d(hidden))
        self.head = nn.Sequential(nn.Dropout(0.5), nn.LazyLinear(num_classes))

    def forward(self, x):
        if self.training:
            x = x + 0.1 * random.random() + 0.1 * numpy.random.rand()
        return self.head(self.body(x.flatten(1)))

def blobs(size=200):
    labels = torch.arange(size) % 3
    inputs = torch.randn(size, 4) + 4 * torch.eye(4)[labels]
    return torch.utils.data.TensorDataset(inputs, labels)

def both():
    return blobs(90), blobs(30)

def like_torchvision(root, train, download):
    assert download is False
    return [(x.double().numpy(), "abc"[y]) for x, y in blobs(60 if train else 15)]

def tokens():
    words = torch.randint(5, (100, 3))
    return words, words[:, 0] % 2

def reader(num_classes):
    return nn.Sequential(nn.Embedding(5, 4), nn.Flatten(), nn.Linear(12, num_classes))
"""


@pytest.fixture(autouse=True)
def own_module(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(OWN)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("own", None)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def weights(folder):
    return torch.load(folder / "checkpoints/last.ckpt", weights_only=True)["state_dict"]


def write_idx(folder, labels, prefix="", test="t10k"):
    folder.mkdir(parents=True, exist_ok=True)
    for part in ("train", test):
        images = struct.pack(">4I", 0x803, len(labels), 5, 6) + np.repeat(labels, 30).tobytes()
        (folder / f"{prefix}{part}-images-idx3-ubyte.gz").write_bytes(gzip.compress(images))
        header = struct.pack(">2I", 0x801, len(labels))
        (folder / f"{prefix}{part}-labels-idx1-ubyte").write_bytes(header + labels.tobytes())


LETTERS = np.arange(1, 27, dtype=np.uint8).repeat(2)
WIDE = ["model.hidden=[16,12]", "model.activation=relu", "model.loss=cross_entropy"]


def test_a_wider_network_reports_its_own_loss_and_stacks(train, tmp_path):
    options = [*WIDE, "optimizer=bb_scaled", "optimizer.lr=0.01", "epochs=3"]
    assert train(*options, "hydra.run.dir=run")[0] == 0
    w1, b1, w2, b2, w3, b3 = weights(tmp_path / "run").values()
    data = load_mnist(SAMPLE).train
    logits = ((data.images / 255 @ w1.T + b1).relu() @ w2.T + b2).relu() @ w3.T + b3
    risk = functional.cross_entropy(logits, data.labels).item()
    assert summary(tmp_path / "run")["train_risk"] == pytest.approx(risk, rel=1e-4)
    loaded = Classifier.load_from_checkpoint(tmp_path / "run/checkpoints/last.ckpt")
    torch.testing.assert_close(loaded(data.images / 255), logits, rtol=1e-4, atol=1e-4)
    assert train(*options, "stack.seed=[0,1]", "hydra.run.dir=stack")[0] == 0
    assert summary(tmp_path / "stack/0")["train_risk"] == pytest.approx(risk, rel=2e-2)


@pytest.mark.parametrize("shape", [(7, 9), (3, 7, 9), (7, 9, 3)])
def test_the_convolutional_network_takes_images_in_any_layout(train, tmp_path, shape):
    labels = np.arange(100) % 2
    inputs = np.random.default_rng(0).random((100, *shape)) * (1 + 3 * labels).reshape(
        -1, *[1] * len(shape)
    )
    np.savez(tmp_path / "d.npz", x=inputs, y=labels)
    options = ["model=cnn", "data=npz", "data.path=d.npz", "optimizer=adam", "batch_size=8"]
    assert train(*options, "epochs=8", "hydra.run.dir=run")[0] == 0
    assert next(iter(weights(tmp_path / "run").values())).shape[1] == (3 if len(shape) == 3 else 1)
    assert summary(tmp_path / "run")["test_accuracy"] >= 0.9


@pytest.mark.parametrize("model", ["model._target_=own.Noisy", "model.dropout=0.5"])
def test_randomness_resumes_exactly(train, tmp_path, model):
    options = [model, "data._target_=own.blobs", "+data.size=150", "batch_size=20"]
    assert train(*options, "epochs=4", "hydra.run.dir=whole")[0] == 0
    assert train(*options, "epochs=2", "hydra.run.dir=parts")[0] == 0
    assert train(*options, "epochs=4", "hydra.run.dir=parts", "resume=true")[0] == 0
    whole, parts = (read_rows(tmp_path / name / "metrics.csv") for name in ("whole", "parts"))
    assert whole == parts and len(whole) == 4


def test_an_own_module_is_scored_without_its_noise(train, tmp_path):
    options = ["+model._target_=own.Noisy", "data._target_=own.both", "epochs=2"]
    assert train(*options, "hydra.run.dir=run")[0] == 0
    import own

    path = tmp_path / "run/checkpoints/last.ckpt"
    with pytest.raises(InputError, match="network="):
        Classifier.load_from_checkpoint(path)
    network = Classifier.load_from_checkpoint(path, network=own.Noisy(4, 3)).eval()
    seed_all(0)
    inputs, labels = own.both()[0].tensors
    risk = functional.cross_entropy(network(inputs), labels).item()
    assert summary(tmp_path / "run")["train_risk"] == pytest.approx(risk, rel=1e-5)
    assert train(*options, "model.hidden=5", "hydra.run.dir=other")[0] == 0
    assert weights(tmp_path / "other")["network.body.0.weight"].shape == (5, 4)


@pytest.mark.parametrize(
    ("options", "sizes", "classes"),
    [
        (["data._target_=own.like_torchvision"], (60, 15), ["a", "b", "c"]),
        (["data._target_=own:blobs", "+data.size=30"], (24, 6), [0, 1, 2]),
        (["data._target_=own.tokens", "model._target_=own.reader"], None, [0, 1]),
    ],
)
def test_own_datasets(train, tmp_path, options, sizes, classes):
    assert train(*options, "epochs=1", "hydra.run.dir=run")[0] == 0
    data = summary(tmp_path / "run")["data"]
    assert data["classes"] == classes
    assert sizes is None or (data["train_images"], data["test_images"]) == sizes


def test_letters_are_26_classes_and_not_mnist(train, tmp_path):
    write_idx(tmp_path / "letters", LETTERS)
    status, printed, _ = train("epochs=1", "hydra.run.dir=run", root=tmp_path / "letters")
    assert status == 0 and "26 classes" in printed
    assert summary(tmp_path / "run")["data"]["source"].endswith("letters")
    assert [tuple(w.shape) for w in weights(tmp_path / "run").values()][::2] == [(20, 30), (26, 20)]


def test_one_root_serves_every_relative(train, tmp_path):
    root = tmp_path / "root"
    write_idx(root / "FashionMNIST/raw", LETTERS[:8])
    write_idx(root / "KMNIST", LETTERS[:10])
    write_idx(root / "EMNIST/raw", LETTERS, "emnist-balanced-", "test")
    sweep = ["-m", "data=fashion_mnist,kmnist,emnist", "epochs=1", "hydra.sweep.dir=sweep"]
    status, printed, _ = train(*sweep, root=root)
    assert status == 0 and "BB with momentum, Fashion-MNIST " in printed
    found = [summary(tmp_path / "sweep" / job)["data"] for job in "012"]
    assert [(data["source"], len(data["classes"])) for data in found] == [
        ("fashion_mnist", 4),
        ("kmnist", 5),
        ("emnist balanced", 26),
    ]


@needs_shared
def test_mnist_never_passes_for_a_relative():
    assert load_mnist(SHARED / "mnist").source == "mnist"
    with pytest.raises(InputError, match="FashionMNIST's train-images"):
        load_relative("fashion_mnist", SHARED / "mnist", download=False)


def test_an_idx_folder_may_have_any_prefix_but_one(tmp_path):
    write_idx(tmp_path, LETTERS, "my (own) ", "test")
    assert load_idx_folder(tmp_path).train.labels.tolist() == (LETTERS - 1).tolist()
    write_idx(tmp_path, LETTERS, "other-")
    with pytest.raises(InputError, match="several data sets"):
        load_idx_folder(tmp_path)


X, Y = np.arange(60.0).reshape(20, 3), np.arange(20) % 4


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize(
    ("x", "y"),
    [
        (np.asfortranarray(X), Y[:, None]),
        (X.astype(">f4"), np.eye(4)[Y]),
        (X.astype(np.int16), 10.0 * Y - 5),
        (X.astype(np.float16), np.array([b"a", b"b", b"c", b"d"])[Y]),
    ],
)
def test_arrays_read_the_same_however_they_were_saved(tmp_path, save, x, y):
    save(tmp_path / "d.npz", X_train=x, y_train=y, X_test=x[:5], y_test=y[:5])
    data = load_npz(tmp_path / "d.npz")
    assert data.train.images.tolist() == X.tolist() and data.train.labels.tolist() == Y.tolist()


def test_a_held_out_fifth_has_every_class_and_no_training_example(tmp_path):
    np.savez(tmp_path / "d.npz", x=X, y=Y)
    data = load_npz(tmp_path / "d.npz")
    assert sorted(data.test.labels.tolist()) == [0, 1, 2, 3]
    rows = torch.cat([data.train.images, data.test.images])[:, 0] / 3
    assert sorted(rows.tolist()) == list(range(20))
    assert (rows % 4).tolist() == [*data.train.labels.tolist(), *data.test.labels.tolist()]


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"a": X, "b": Y}, "It holds: a, b"),
        ({"x": X, "y": Y, "x_test": X}, "It holds"),
        ({"x": X, "y": Y[1:]}, "20 examples"),
        ({"x": X, "y": Y + 0.5}, "one class for each"),
        ({"x": X, "y": 0 * Y}, "1 different"),
        ({"x": np.where(X == 7, np.nan, X), "y": Y}, "example 2"),
        ({"x": X.astype(object), "y": Y}, "plain arrays"),
        ({"x": X[:4], "y": Y[:4]}, "too few"),
        ({"x_train": X, "y_train": Y, "x_test": X, "y_test": Y + 1}, "the label 4"),
        ({"x_train": X, "y_train": Y, "x_test": X[:, 1:], "y_test": Y}, "shape"),
        ({"x_train": X, "y_train": Y, "x_test": X.astype(np.uint8), "y_test": Y}, "bytes"),
    ],
)
def test_bad_arrays_are_named(tmp_path, arrays, cause):
    np.savez(tmp_path / "d.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        load_npz(tmp_path / "d.npz")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("+learning_rate=0.5", "mean optimizer.lr?"),
        ("lr=0.5", "mean optimizer.lr?"),
        ("colour_map=1", "option colour_map. See"),
        ("validation=1", "validation"),
        ("+optimizer.momentum=0.5", "mean optimizer.velocity?"),
        ("optimizer=sgd +optimizer.tau_max=5", "belongs to optimizer=bb"),
        ("optimizer=adam +optimizer.eps=-1", "epsilon"),
        ("+trainer.thread=2", "mean trainer.threads?"),
        ("model.hiden=[3]", "mean model.hidden?"),
        ("+model.channels=[3]", "belongs to model=cnn"),
        ("~seed", "seed is missing"),
        ("model.hidden=[0]", "model.hidden"),
        ("model.loss=hinge", "cross_entropy"),
        ("model=cnn stack.seed=[0,1]", "-m"),
        ("model=cnn data._target_=own.blobs", "needs images"),
        ("model._target_=own.Nosy", "Cannot load"),
        ("model._target_=own.Noisy +model.hiden=3", "'hidden'"),
        ("model._target_=own.Noisy +model.num_classes=3", "10 classes"),
        ("model._target_=own.Noisy +model.in_features=3", "(2, 1, 28, 28)"),
        ("model._target_=own.blobs", "torch.nn.Module"),
        ("data._target_=torch.nn.ReLU", "pairs of an input and a label"),
        ("data._target_=own.blobs +data.size=many", "TypeError"),
        ("data=npz data.path=own.py", "not an .npz"),
        ("data=emnist data.split=leters", "'letters'"),
    ],
)
def test_a_mistake_gets_one_line_and_stores_nothing(train, tmp_path, options, cause):
    status, _, errors = train(*options.split(), "hydra.run.dir=run")
    assert status == 2 and cause in errors and errors.count("\n") == 1
    assert not (tmp_path / "run/summary.json").exists()


def test_keys_that_something_reads_may_be_added(train, tmp_path):
    options = ["optimizer=adam", "+optimizer.amsgrad=true", "+n=1", "epochs=${n}", "+tag=a"]
    assert train(*options, "hydra.run.dir=${tag}")[0] == 0
    assert summary(tmp_path / "a")["epochs"] == 1


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_run_opens_and_resumes_on_its_own_model_only(train, tmp_path, version):
    shutil.copytree(ROOT / f"tests/fixtures/format{version}/run", tmp_path / "run")
    before = read_rows(tmp_path / "run/metrics.csv")
    network = Classifier.load_from_checkpoint(tmp_path / "run/checkpoints/last.ckpt")
    test = load_mnist(SAMPLE).test
    hits = (network.eval()(test.images / 255).argmax(1) == test.labels).float().mean()
    assert hits.item() == pytest.approx(float(before[-1]["test_accuracy"]), abs=0.003)
    options = ["epochs=4", "resume=true", "hydra.run.dir=run"]
    own = ["optimizer=bb_scaled", "optimizer.tau_max=30", "model.hidden=2", "model.dropout=0.1"]
    own = {1: [], 2: own, 3: ["model.hidden=2", "validation=0.1"]}[version]
    assert "model.activation=sigmoid, not relu" in train(*options, *own, "model.activation=relu")[2]
    assert train(*options, *own)[0] == 0
    assert read_rows(tmp_path / "run/metrics.csv")[:-1] == before
