"""Everything that knows a file format. Above this package there is one convention only."""

import os
from pathlib import Path

from wsrs._files.dataset import Dataset


def open_dataset(path: str | os.PathLike[str] | Dataset) -> Dataset:
    """Describe a Measurement Set or a UVFITS file, told apart by content and not by name."""
    if isinstance(path, Dataset):
        return path
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder")
    if path.is_dir():
        from wsrs._files.ms.measurement_set import open_measurement_set

        return open_measurement_set(path)
    from wsrs._files.uvfits.reader import open_uvfits

    return open_uvfits(path)
