"""Downloading MNIST and its relatives, from torchvision's addresses and with its checksums."""

import http.client
import socket
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path

from specgrad.errors import InputError

ADVICE = "Set data.root to a folder with the four IDX files."
_SILENCE_LIMIT_SECONDS = 20


class UnavailableError(InputError):
    """A data set is neither on the disk nor to be had."""


def download(dataset: str, names: Sequence[str], folder: Path) -> None:
    """Fetch files of torchvision's class ``dataset``. Each gets its name only when it is whole."""
    import torchvision.datasets

    source = getattr(torchvision.datasets, dataset)
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_SILENCE_LIMIT_SECONDS)  # torchvision would wait for ever
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            if dataset == "EMNIST":  # all its splits come in one archive
                archive = _fetch([source.url], source.md5, Path(scratch, "all.zip"))
                with zipfile.ZipFile(archive) as files:
                    for name in names:
                        Path(files.extract(f"gzip/{name}", scratch)).replace(folder / name)
                return
            for name in names:
                urls = [mirror + name for mirror in source.mirrors]
                _fetch(urls, dict(source.resources)[name], Path(scratch, name)).replace(
                    folder / name
                )
    except OSError as error:
        raise UnavailableError(
            f"Could not download {dataset} to {folder}: {error}. {ADVICE}"
        ) from None
    finally:
        socket.setdefaulttimeout(timeout)


def _fetch(urls: Sequence[str], md5: str, path: Path) -> Path:
    from torchvision.datasets.utils import download_url

    cause: Exception | None = None
    for url in urls:
        try:
            download_url(url, path.parent, path.name, md5)
            return path
        except (OSError, RuntimeError, http.client.HTTPException) as error:
            cause = error
    raise OSError(f"{path.name}: {cause}")
