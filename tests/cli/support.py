import shutil

from ..support import ROOT


def edit(path, old, new):
    assert old in path.read_text("utf-8")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def undated(result):
    """All of a result that another run of the same study must repeat."""
    return result | {"study": result["study"] | {"date": None, "name": None}}


def example(name, tmp_path):
    return shutil.copytree(ROOT / "examples" / name, tmp_path / name, ignore=shutil.ignore_patterns("*.kdeais"))
