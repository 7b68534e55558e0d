"""Arrays in files that are no tables: NumPy's own, and the fields of a mesh."""

import importlib
import re
import zipfile
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._problem import checks as check
from .columns import Column
from .written import MAX_OUTPUT_BYTES

_NUMPY = (".npy", ".npz")
_EXODUS = (".exo", ".e", ".ex2")
_MESHES = (".vtu", ".vtk", ".xdmf", ".xmf", ".msh", ".med", ".h5m", ".ply", ".tec", ".avs", *_EXODUS)


def is_mesh(name: str) -> bool:
    return Path(name).suffix.lower() in _MESHES


def holds_only_arrays(name: str) -> bool:
    """Plain text may have the suffix of some meshes."""
    return not is_table(name) and Path(name).suffix.lower() not in (".e", ".tec", ".avs", ".med", ".ply")


def is_table(name: str) -> bool:
    return Path(name).suffix.lower() not in _NUMPY + _MESHES


def meshio() -> Any:
    try:
        import meshio
    except ImportError:
        raise ValueError(
            'a mesh file needs meshio: install this package with its extra, as pip install ".[mesh]".'
        ) from None
    return meshio


def read_mesh(path: Path) -> Any:
    reader = meshio()
    try:
        return reader.read(path)
    except (Exception, SystemExit) as error:  # It exits if none of a suffix's formats fits.
        cause = "it is cut short, or of another format" if isinstance(error, SystemExit) else str(error) or repr(error)
        raise ValueError(f"cannot be read as a mesh: {cause}") from None


def _num_times(path: Path) -> int:
    """Meshio keeps the first of an Exodus file, and the last of Gmsh's."""
    if path.suffix.lower() in _EXODUS:
        with importlib.import_module("netCDF4").Dataset(path) as file:
            return len(file.dimensions.get("time_step", ()))
    fields = re.findall(rb"\$(\w+Data)\s+\d+\s+(.+)", path.read_bytes()) if path.suffix.lower() == ".msh" else []
    return max(Counter(fields).values(), default=1)


class Arrays:
    """Named arrays, or one that has none, taken as a `TextTable`'s columns are."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self._arrays = arrays

    def each(self, columns: Sequence[Column] | None, *along: Column) -> list[np.ndarray]:
        columns = [*(columns or ()), *along] or None
        if columns is not None and all(isinstance(column, str) for column in columns):
            return [self._named(str(column), column in along) for column in columns]
        if len(self._arrays) != 1 or any(isinstance(column, str) for column in columns or ()):
            raise ValueError(f"holds {', '.join(self._arrays) or 'no data'}, so column must name one")
        whole = self._named(next(iter(self._arrays)))
        numbers = [column for column in columns or () if isinstance(column, int)]
        if numbers and (whole.ndim != 2 or max(map(abs, numbers)) > whole.shape[1]):
            raise ValueError(f"has shape {whole.shape}, so no column {max(numbers, key=abs)}")
        return [whole[:, number - (number > 0)] for number in numbers] or [whole]

    def _named(self, name: str, is_label: bool = False) -> np.ndarray:
        if name not in self._arrays:
            known = [key for key in self._arrays if key]
            hint = check.suggestion(name, known).rstrip(".") if known else "Give a column's number, or none"
            raise ValueError(f"has no {name!r}. {hint}")
        try:
            array = np.asarray(self._arrays[name])
        except ValueError:
            raise ValueError(f"has rows of different lengths in {name or 'its array'}") from None
        if is_label and array.dtype.kind in "US":
            return array.astype(str)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"holds {array.dtype} in {name or 'its array'}, not real numbers")
        return array.astype(float)


def arrays_in(path: Path) -> Arrays:
    if path.stat().st_size > MAX_OUTPUT_BYTES:
        raise ValueError(f"is larger than the limit of {MAX_OUTPUT_BYTES // 2**20} MB")
    if is_mesh(path.name):
        mesh = read_mesh(path)
        if (count := _num_times(path)) > 1:
            raise ValueError(f"holds {count} times, of which meshio reads only one. Write one, or their envelope")
        fields = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()} | mesh.point_data
        # VTK gives a scalar one component.
        return Arrays({name: one[:, 0] if one.shape[1:] == (1,) else one for name, one in fields.items()})
    try:
        with open(path, "rb") as file:
            loaded = np.load(file, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                names = loaded.dtype.names
                return Arrays({name: loaded[name] for name in names} if names else {"": loaded})
            if sum(member.file_size for member in loaded.zip.infolist()) > 4 * MAX_OUTPUT_BYTES:
                raise MemoryError("it unpacks to more than 1 GB")
            return Arrays(dict(loaded))
    except (ValueError, OSError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        cause = "it holds Python objects, or is of another format" if "pickle" in str(error) else error
        raise ValueError(f"cannot be read as NumPy's: {cause}") from None
