import gzip
import hashlib
import http.server
import shutil
import threading
import zipfile

import pytest
import torch
from torchvision.datasets import EMNIST, MNIST, FashionMNIST

from specgrad.errors import InputError
from specgrad.training.mnist import SAMPLE, load_mnist, load_relative

FILES = sorted(SAMPLE.glob("*.gz"))


@pytest.fixture
def mirrors(monkeypatch, tmp_path_factory):
    """Point torchvision at a local server, whose first folder says how it behaves."""
    archive = tmp_path_factory.mktemp("served") / "gzip.zip"
    with zipfile.ZipFile(archive, "w") as files:
        for path in FILES:
            files.write(path, "gzip/emnist-digits-" + path.name.replace("t10k", "test"))

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            _, behaviour, name = self.path.split("/")
            if behaviour == "refuses":
                return self.send_error(403)
            content = (archive if name == archive.name else SAMPLE / name).read_bytes()
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: len(content) // 2] if behaviour == "cuts" else content)

        def log_message(self, *arguments):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.handle_error = lambda *arguments: None  # torchvision hangs up on its first request
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    checksums = [(path.name, hashlib.md5(path.read_bytes()).hexdigest()) for path in FILES]
    for dataset in (MNIST, FashionMNIST):
        monkeypatch.setattr(dataset, "resources", checksums)
    monkeypatch.setattr(EMNIST, "md5", hashlib.md5(archive.read_bytes()).hexdigest())
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def use(*behaviours):
        urls = [f"http://127.0.0.1:{server.server_port}/{name}/" for name in behaviours]
        for dataset in (MNIST, FashionMNIST):
            monkeypatch.setattr(dataset, "mirrors", urls)
        monkeypatch.setattr(EMNIST, "url", urls[-1] + archive.name)

    yield use
    server.shutdown()
    server.server_close()


def test_downloads_from_the_first_mirror_that_works(mirrors, tmp_path):
    mirrors("refuses", "cuts", "serves")
    data = load_mnist(tmp_path)
    assert (len(data.train), len(data.test), len(list(tmp_path.glob("MNIST/raw/*")))) == (
        5000,
        1000,
        4,
    )


@pytest.mark.parametrize(
    ("name", "split", "folder"),
    [("fashion_mnist", "", "FashionMNIST"), ("emnist", "digits", "EMNIST")],
)
def test_a_relative_is_downloaded_to_its_own_folder(mirrors, tmp_path, name, split, folder):
    mirrors("serves")
    data = load_relative(name, tmp_path, True, split)
    assert (data.source, len(data.train)) == (f"{name} {split}".strip(), 5000)
    assert [path.parent for path in tmp_path.rglob("*.*")] == [tmp_path / folder / "raw"] * 4


def test_fashion_mnist_is_known_by_its_published_checksum(tmp_path, monkeypatch):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "train-labels-idx1-ubyte.gz"
    raw = gzip.decompress(path.read_bytes())
    path.write_bytes(gzip.compress(raw[:8] + raw[:7:-1]))
    monkeypatch.setattr(
        FashionMNIST, "resources", [("", hashlib.md5(path.read_bytes()).hexdigest())]
    )
    assert load_mnist(tmp_path, download=False).source == "fashion_mnist"
    with pytest.raises(InputError, match="KMNIST's train-images"):
        load_relative("kmnist", tmp_path, download=False)


@pytest.mark.parametrize("behaviour", ["refuses", "cuts"])
def test_a_failed_download_leaves_no_file(mirrors, tmp_path, behaviour, monkeypatch):
    mirrors(behaviour)
    with pytest.raises(InputError, match="Could not download"):
        load_mnist(tmp_path, fall_back=True)
    monkeypatch.setenv("SPECGRAD_CACHE", str(tmp_path))
    assert load_mnist(fall_back=True).source == "sample"
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.parametrize("inside", [".", "MNIST/raw"])
@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_reads_unpacked_files_in_either_place(tmp_path, inside, suffix, monkeypatch):
    (tmp_path / inside).mkdir(parents=True, exist_ok=True)
    for path in FILES:
        (tmp_path / inside / (path.stem + suffix)).write_bytes(gzip.decompress(path.read_bytes()))
    monkeypatch.setenv("SPECGRAD_DATA", str(tmp_path))
    data = load_mnist(download=False)
    assert data.train.labels[:5].tolist() == [5, 0, 4, 1, 9]
    assert torch.equal(data.test.images, load_mnist(SAMPLE).test.images)


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: gzip.compress(raw)[:-20],
        lambda raw: gzip.compress(raw)[:-8] + bytes(8),
        lambda raw: raw[:-1],
        lambda raw: raw + b"\0",
        lambda raw: raw[:-1] + b"\x0a",
        lambda raw: raw[:4] + b"\xff" * 4 + raw[8:],
        lambda raw: raw[:4] + (4999).to_bytes(4) + raw[9:],
        lambda raw: b"<html>Not found</html>",
        lambda raw: b"",
    ],
)
def test_a_damaged_file_is_named(tmp_path, damage):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "train-labels-idx1-ubyte.gz"
    path.write_bytes(damage(gzip.decompress(path.read_bytes())))
    with pytest.raises(InputError, match=path.name):
        load_mnist(tmp_path, download=False)
