import errno
import gzip
import os

import pytest

from specgrad.errors import InputError
from specgrad.files.storage import sole_writer, write_atomic
from specgrad.files.text import read_text


def test_a_full_disk_keeps_the_old_file_and_gets_one_line(tmp_path, monkeypatch, cli):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    plot = tmp_path / "plot.png"
    write_atomic(plot, "old")
    monkeypatch.setattr(os, "fsync", full)
    status, _, errors = cli("solve", "booth", "--plot", plot)
    assert (status, errors) == (2, f"error: {plot}: No space left on device.\n")
    assert list(tmp_path.iterdir()) == [plot] and plot.read_text() == "old"


def test_a_folder_has_one_writer(tmp_path):
    with sole_writer(tmp_path), pytest.raises(InputError, match="Another"), sole_writer(tmp_path):
        pass


def test_the_size_limit_holds_after_unpacking(tmp_path):
    (tmp_path / "bomb").write_bytes(gzip.compress(b" " * 2**23))
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_text(tmp_path / "bomb", 2**20)
