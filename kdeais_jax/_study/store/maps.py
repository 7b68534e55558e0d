"""Each array output's probability map, as a file: on its mesh for ParaView, or else as a table or NumPy's."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._drivers.answers import Form
from ..._drivers.labelled import Labelled, Rows
from ..._drivers.logbook import Logbook
from ..._results.analysis.arrays import Indexing
from ..._results.result import Result
from ..file.outputs import OutputSection
from ..file.schema import StudyFile
from ..solver.arrays import is_mesh, meshio, read_mesh
from ..solver.written import Written
from .folder import EVALUATIONS, write_atomically
from .tables import as_csv

MAPS = "maps"
FIELD = "failure_probability"


def indexing_of(file: StudyFile, form: Form, name: str) -> Indexing:
    """The same in `check`, the report and the map's file."""
    columns = [str(column) for column in _output(file, name).columns or ()]
    if rows := form.rows_of(name):
        return Indexing("label" if rows.name.lstrip("-").isdigit() else rows.name, rows.labels, rows.is_axis, columns)
    return Indexing(is_ordered=not _mesh_file(file, name), columns=columns)


def _output(file: StudyFile, name: str) -> OutputSection:
    return (file.outputs or {}).get(name, OutputSection())


def _mesh_file(file: StudyFile, name: str) -> str | None:
    """If the output is a whole field of a mesh."""
    output = _output(file, name)
    source = output.file or (file.simulator and file.simulator.output_file) or ""
    return source if is_mesh(source) and output.take in (None, "all") else None


def write_maps(folder: Path, file: StudyFile, book: Logbook, result: Result) -> None:
    names = book.form.limits.labels(book.num_components or 1)
    for name in (names[k] for k in book.form.shapes):
        indexing, source = indexing_of(file, book.form, name), _mesh_file(file, name)
        chances, stem = np.asarray(result.probability_map(name)), re.sub(r"[^\w.-]", "_", name)
        stem += f"_{names.index(name)}" * (stem != name)
        (folder / MAPS).mkdir(exist_ok=True)
        mesh = _mesh(folder, source, book, folder / MAPS / f"{stem}.vtu") if source else None
        if mesh is not None:
            _write_mesh(folder / MAPS / f"{stem}.vtu", mesh, _output(file, name), book.form.rows_of(name), chances)
        elif chances.ndim > 2:
            np.save(buffer := io.BytesIO(), chances)
            write_atomically(folder / MAPS / f"{stem}.npy", buffer.getvalue())
        else:
            maps = {FIELD: chances}
            maps |= {"cumulative": result.probability_map(name, cumulative=True)} if indexing.is_ordered else {}
            write_atomically(folder / MAPS / f"{stem}.csv", _table(maps, indexing))


def _table(maps: dict[str, np.ndarray], indexing: Indexing) -> str:
    shape = maps[FIELD].shape
    parts = indexing.columns if len(indexing.columns) == shape[-1] else range(shape[-1])
    header = [f"{kind} {part}".strip() for kind in maps for part in (parts if len(shape) > 1 else [""])]
    numbers = [int(label) if label % 1 == 0 else label for label in indexing.rows(shape[0]).tolist()]
    body = np.column_stack([np.reshape(values, (shape[0], -1)) for values in maps.values()]).tolist()
    cells = ([label, *row] for label, row in zip(indexing.names or numbers, body, strict=True))
    return as_csv([indexing.name, *header], cells)


def _mesh(folder: Path, source: str, book: Logbook, earlier_map: Path) -> Any:
    """That of the first evaluation whose folder is still there, or else of the map as it was last written."""
    for point in book.points.values():
        with contextlib.suppress(ValueError):
            if point.output is not None and "folder" in point.details:
                written = Written(folder / EVALUATIONS / point.details["folder"], point.id)
                return read_mesh(written.folder / written.find(source))
    return read_mesh(earlier_map) if earlier_map.is_file() else None


def _write_mesh(path: Path, mesh: Any, output: OutputSection, rows: Rows | None, chances: np.ndarray) -> None:
    """The map goes on the points or on the cells, as the output's field does."""
    sizes = [len(block.data) for block in mesh.cells]
    field = (output.columns or [FIELD])[0]
    is_named = (field in mesh.cell_data and field not in mesh.point_data) or FIELD in mesh.cell_data
    on_cells = is_named or len(chances) != len(mesh.points)
    data = {FIELD: chances.reshape(len(chances), -1) if chances.ndim > 2 else chances}
    if rows is not None:
        labels = np.concatenate(mesh.cell_data[rows.name]) if on_cells else mesh.point_data[rows.name]
        data = {FIELD: Labelled(rows, data[FIELD]).on(Rows(rows.name, labels), -np.inf, 1.0), rows.name: labels}
    split = {name: np.split(values, np.cumsum(sizes)[:-1]) for name, values in data.items()}
    points = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])])
    draft = path.with_name(f".{path.name}")
    meshio().Mesh(points, mesh.cells, **{"cell_data": split} if on_cells else {"point_data": data}).write(draft)
    draft.replace(path)
