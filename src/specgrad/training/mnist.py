"""Finding MNIST and the data sets that share its form: four IDX files in a folder."""

import hashlib
import os
import re
import sys
from dataclasses import replace
from pathlib import Path

from specgrad.errors import InputError, check_choice
from specgrad.files.locations import cache_folder
from specgrad.training import download as downloads
from specgrad.training.data import SAMPLE_WARNING, Array, Data, from_arrays
from specgrad.training.idx import read_idx

SAMPLE = Path(__file__).parent / "mnist_sample"
# torchvision's classes, whose names are also those of the folders that it keeps them in.
FOLDERS = {
    "mnist": "MNIST",
    "fashion_mnist": "FashionMNIST",
    "kmnist": "KMNIST",
    "emnist": "EMNIST",
}
_EMNIST_SPLITS = ("byclass", "bymerge", "balanced", "letters", "digits", "mnist")
_CHECKSUMS = {891878875: "mnist", 3908965886: "sample"}
_FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)


def data_folder(root: str | Path | None) -> Path:
    """``root``, else $SPECGRAD_DATA, else the user's cache."""
    named = root or os.environ.get("SPECGRAD_DATA")
    return Path(named).expanduser() if named else cache_folder()


def load_mnist(root: str | None = None, download: bool = True, fall_back: bool = False) -> Data:
    """Load what lies under MNIST's file names. It is recorded as MNIST only if it is.

    With ``fall_back``, and no folder named, the bundled sample stands in for missing data.
    """
    folder = data_folder(root)
    try:
        paths = _find_or_download("mnist", "", [folder, *_own_places(folder, "mnist")], download)
    except downloads.UnavailableError as error:
        if root or os.environ.get("SPECGRAD_DATA") or not fall_back:
            raise
        rule = "!" * 79
        print(rule, error, SAMPLE_WARNING, rule, sep="\n", file=sys.stderr)
        return load_mnist(str(SAMPLE))
    data = _read(paths)
    counts = data.train.labels.bincount()
    if counts.min() == 1 and (stray := int(counts.argmin())) not in data.test.labels:
        raise InputError(
            f"{paths[1]} seems damaged: it holds the label {data.classes[stray]} once, and the "
            "test set never. If that is right, write data=idx."
        )
    return data


def load_relative(name: str, root: str | None, download: bool, split: str = "") -> Data:
    """Load Fashion-MNIST, KMNIST, or one ``split`` of EMNIST."""
    folder = data_folder(root)
    places, prefix = _own_places(folder, name), ""
    if name == "emnist":
        check_choice("data.split", split, _EMNIST_SPLITS)
        places += [folder, folder / "gzip"]  # the second is how its archive unpacks
        prefix = f"emnist-{split}-"
    elif None in _find("", places) and None not in (loose := _find("", [folder])):
        # These share MNIST's file names, and one root often serves them all.
        data = _read(list(filter(None, loose)))
        if data.source not in FOLDERS.keys() - {name}:
            return replace(data, source=name)
    paths = _find_or_download(name, prefix, places, download)
    return _read(paths, f"{name} {split}".strip())


def load_idx_folder(root: str | None) -> Data:
    """Load the one set of four IDX files in a folder, whatever their names start with."""
    folder = data_folder(root)
    matches = (re.match(_pattern("(.*)", _FILES[0]), path.name) for path in _listing(folder))
    prefixes = sorted({match[1] for match in matches if match})
    if len(prefixes) > 1:
        raise InputError(f"{folder} holds several data sets: {', '.join(map(repr, prefixes))}.")
    paths = _find("".join(prefixes), [folder])
    if None in paths:
        raise InputError(f"{folder} has no file named like {_FILES[paths.index(None)]}.")
    return _read(list(filter(None, paths)))


def _own_places(folder: Path, name: str) -> list[Path]:
    return [folder / FOLDERS[name], folder / FOLDERS[name] / "raw"]


def _pattern(prefix: str, name: str) -> str:
    """Archivers unpack "-idx" as ".idx", and EMNIST says "test" for "t10k"."""
    spelled = name.replace("-idx", "[-.]idx").replace("t10k", "(?:t10k|test)")
    return rf"(?i){prefix}{spelled}(?:\.gz)?$"


def _listing(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_file()) if folder.is_dir() else []


def _find(prefix: str, places: list[Path]) -> list[Path | None]:
    files = [path for place in places for path in _listing(place)]
    patterns = [_pattern(re.escape(prefix), name) for name in _FILES]
    return [next((path for path in files if re.match(p, path.name)), None) for p in patterns]


def _find_or_download(name: str, prefix: str, places: list[Path], download: bool) -> list[Path]:
    names = [prefix + (file.replace("t10k", "test") if prefix else file) for file in _FILES]
    found = _find(prefix, places)
    if missing := [file for file, path in zip(names, found, strict=True) if path is None]:
        raw = next(place for place in places if place.parts[-2:] == (FOLDERS[name], "raw"))
        if not download:
            raise downloads.UnavailableError(
                f"{FOLDERS[name]}'s {missing[0]} is not in {raw.parents[1]}, and "
                f"data.download=false. {downloads.ADVICE}"
            )
        downloads.download(FOLDERS[name], [f"{file}.gz" for file in missing], raw)
    return list(filter(None, _find(prefix, places)))


def _read(paths: list[Path], source: str | None = None) -> Data:
    images = [Array(read_idx(path, 3)[:, None], str(path)) for path in paths[::2]]
    labels = [Array(read_idx(path, 1), str(path)) for path in paths[1::2]]
    data = from_arrays(source or "idx", (images[0], labels[0]), (images[1], labels[1]))
    if source is not None:
        return data
    return replace(data, source=_CHECKSUMS.get(data.checksum) or _recognise(paths[1]))


def _recognise(label_file: Path) -> str:
    """A relative of MNIST by its published checksum; anything else by its folder."""
    import torchvision.datasets

    digest = hashlib.md5(label_file.read_bytes(), usedforsecurity=False).hexdigest()
    for name in ("fashion_mnist", "kmnist"):
        if digest in dict(getattr(torchvision.datasets, FOLDERS[name]).resources).values():
            return name
    return f"IDX files in {label_file.resolve().parent}"
