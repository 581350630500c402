"""Where the bundled files and the user's cache are."""

import os
from pathlib import Path

import platformdirs

_PACKAGE = Path(__file__).resolve().parents[1]


def bundled(folder: str) -> Path:
    """Return a top-level folder of the checkout, or its copy in an installed wheel."""
    shipped = _PACKAGE / "_bundled" / folder
    return shipped if shipped.is_dir() else _PACKAGE.parents[1] / folder


def cache_folder() -> Path:
    """$SPECGRAD_CACHE, else the platform's cache folder for this user."""
    return Path(os.environ.get("SPECGRAD_CACHE") or platformdirs.user_cache_dir("specgrad"))
