"""Finding SIF files: by path, in $MASTSIF, or among the bundled examples."""

import difflib
import os
from pathlib import Path

from specgrad.errors import InputError

EXAMPLES = Path(__file__).parent / "examples"
HOW_TO_GET = (
    "To get CUTEst's problems, run: "
    'git clone --depth 1 https://github.com/optimizers/mastsif-mirror && export MASTSIF="$PWD/'
    'mastsif-mirror"'
)


def collection() -> Path | None:
    """The folder that $MASTSIF names, if it is set."""
    folder = os.environ.get("MASTSIF")
    return Path(folder).expanduser() if folder else None


def sif_files(folder: Path | None) -> dict[str, Path]:
    """The folder's SIF files, by their names in upper case."""
    paths = sorted(folder.iterdir()) if folder is not None and folder.is_dir() else []
    return {path.stem.upper(): path for path in paths if path.suffix.upper() == ".SIF"}


def find_sif(name: str | os.PathLike[str]) -> Path:
    """The file of that path or name, in any letter case, with or without .SIF."""
    path = Path(name).expanduser()
    if path.is_file():
        return path
    key = path.name.upper().removesuffix(".SIF")
    if len(path.parts) > 1:
        if key not in (beside := sif_files(path.parent)):
            raise InputError(f"There is no file {path}.")
        return beside[key]
    folder = collection()
    at_hand = sif_files(folder)
    for files in (at_hand, sif_files(EXAMPLES)):
        if key in files:
            return files[key]
    if not at_hand:
        cause = f"MASTSIF ({folder}) holds no SIF file" if folder else "MASTSIF is not set"
        raise InputError(f"No problem is named {str(name)!r}, and {cause}. {HOW_TO_GET}")
    close = difflib.get_close_matches(key, at_hand, n=3)
    hint = f" Did you mean {' or '.join(close)}?" if close else ""
    raise InputError(f"No problem is named {str(name)!r} in {folder}.{hint}")
