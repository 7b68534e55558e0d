"""The arrays of a journal's records. Each is a compressed file beside it, named by its digest and synced first."""

import contextlib
import hashlib
import io
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from .labelled import Labelled, Rows, is_text


def folder_of(journal: Path) -> Path:
    return journal.with_name(journal.name + ".arrays")


def packed(value: Any, files: dict[str, bytes]) -> Any:
    """A record as JSON can hold it. Its arrays go into ``files``, by name."""
    if isinstance(value, Labelled):
        return packed(value.values, files) | {"along": value.rows.name, "labels": packed(value.rows.labels, files)}
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.savez_compressed(buffer, values=value if is_text(value) else _narrowed(value))
        files[name := _name_of(value)] = buffer.getvalue()
        return {"array": name, "shape": list(value.shape)}
    if isinstance(value, dict):
        return {key: packed(part, files) for key, part in value.items()}
    return [packed(part, files) for part in value] if isinstance(value, list) else value


def unpacked(value: Any, folder: Path) -> Any:
    """Raises ValueError if a file is missing, or is not what was written."""
    if isinstance(value, dict) and isinstance(value.get("array"), str):
        array = _read(folder, value["array"])
        return Labelled(Rows(value["along"], unpacked(value["labels"], folder)), array) if "along" in value else array
    if isinstance(value, dict):
        return {key: unpacked(part, folder) for key, part in value.items()}
    return [unpacked(part, folder) for part in value] if isinstance(value, list) else value


def write(folder: Path, name: str, content: bytes) -> None:
    """A file that is there already, such as the labels that all evaluations share, is only checked."""
    with contextlib.suppress(ValueError):
        _read(folder, name)
        return
    folder.mkdir(exist_ok=True)
    draft = folder / f".{name}"
    try:
        with open(draft, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(folder / name)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(folder)
    sync_folder(folder.parent)


def sync_folder(path: Path) -> None:
    """A new file is durable only once its folder is synced."""
    if os.name == "posix":
        folder = os.open(path, os.O_RDONLY)
        with contextlib.suppress(OSError):
            os.fsync(folder)
        os.close(folder)


def _narrowed(array: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        single = array.astype(np.float32)
    return single if np.array_equal(single, array, equal_nan=True) else array


def _name_of(array: np.ndarray) -> str:
    if is_text(array):
        plain = "\n".join(array.tolist()).encode()
    else:
        plain = np.where(np.isnan(array), np.nan, array).astype("<f8").tobytes()  # NaN has many spellings.
    return hashlib.sha256(repr(array.shape).encode() + plain).hexdigest()[:32] + ".npz"


def _read(folder: Path, name: str) -> np.ndarray:
    if not re.fullmatch(r"\w+\.npz", name) or not (folder / name).is_file():
        raise ValueError(f"{folder / name} is missing")
    with contextlib.suppress(OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile, zlib.error):
        with open(folder / name, "rb") as file:
            array = np.load(file, allow_pickle=False)["values"]
        array = array if is_text(array) else array.astype(float)
        if _name_of(array) == name:
            return array
    raise ValueError(f"{folder / name} is damaged")
