"""Where a file keeps the origins of its vertices: a GeoPackage in a table, others in a file beside.

The server packs and reads them; here they are bytes.
"""

import sqlite3
from contextlib import closing
from pathlib import Path

SUFFIX = ".origins"
# GDAL lists no table whose name begins so, and no GIS then offers it as a layer.
TABLE = "gpkgext_geocov_origins"


def _is_geopackage(path: Path) -> bool:
    return path.suffix.lower() == ".gpkg"


def origins_path(path: Path) -> Path:
    return path.with_name(path.name + SUFFIX)


def write_origins(path: Path, layer: str, origins: bytes) -> None:
    if not _is_geopackage(path):
        origins_path(path).write_bytes(origins)
        return
    try:
        with closing(sqlite3.connect(path)) as file, file:
            file.execute(f"CREATE TABLE IF NOT EXISTS {TABLE} (layer TEXT PRIMARY KEY, data BLOB)")
            file.execute(f"INSERT INTO {TABLE} VALUES (?, ?)", (layer, origins))
    except sqlite3.Error as error:
        raise OSError(error) from error


def read_origins(path: Path, layer: str) -> bytes | None:
    if not _is_geopackage(path):
        return origins_path(path).read_bytes() if origins_path(path).is_file() else None
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as file:
            found = file.execute(
                f"SELECT CAST(data AS BLOB) FROM {TABLE} WHERE layer = ?", (layer,)
            )
            origins: bytes | None = next(found, [None])[0]
            return origins
    except sqlite3.Error:  # it has no such table
        return None
