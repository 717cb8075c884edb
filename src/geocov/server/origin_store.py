"""The tables of origins, which only this module reads and writes.

Records tell of other people's vertices, so they never pass through SQL that a user could call.
A statement is put aside here, and the one function that has the owner's rights runs it.
"""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geocov.engine.cov import Floats
from geocov.engine.origins.lookup import Standing
from geocov.engine.origins.records import Block, Records, pack, unpack
from geocov.server.database import query

BATCH_BLOCKS = 500
_BLOCK = "id, layer_id, author, recorded_at, undone, vertices, terms, members, signatures, groups"


@dataclass
class _Statement:
    text: str
    arguments: tuple[tuple[str, Any], ...]
    rows: Any = field(default=())


_waiting: list[_Statement] = []


def run_waiting() -> bool:
    """The body of geocov._reach_origins."""
    if _waiting:
        statement = _waiting.pop()
        statement.rows = query(statement.text, *statement.arguments)
    return True


def _as_owner(text: str, *arguments: tuple[str, Any]) -> Any:
    statement = _Statement(text, arguments)
    try:
        _waiting.append(statement)
        query("SELECT geocov._reach_origins()")
    finally:
        _waiting.clear()
    return statement.rows


def _box(corners: Floats | list[float]) -> str:
    return "({!r},{!r}),({!r},{!r})".format(*map(float, corners))


def blocks_within(srid: int, boxes: Floats) -> list[dict[str, Any]]:
    """The rows that meet some boxes, the newest first."""
    return list(
        _as_owner(
            f"SELECT {_BLOCK} FROM geocov._origin WHERE id = ANY (ARRAY("
            " SELECT o.id FROM unnest($2) near, LATERAL (SELECT id FROM geocov._origin"
            "  WHERE box && near::box AND srid = $1 OFFSET 0) o)) ORDER BY recorded_at DESC",
            ("integer", srid),
            ("text[]", [_box(each) for each in boxes]),
        )
    )


def headers_within(srid: int, box: list[float]) -> Any:
    """The same for one box, without the records."""
    return _as_owner(
        "SELECT id, layer_id, author, undone FROM geocov._origin WHERE box && $2 AND srid = $1"
        " ORDER BY recorded_at DESC",
        ("integer", srid),
        ("box", _box(box)),
    )


def block(block_id: str) -> Block:
    """An empty one if it has been pruned meanwhile."""
    rows = _as_owner(f"SELECT {_BLOCK} FROM geocov._origin WHERE id = $1", ("uuid", block_id))
    return (
        Block._make(rows[0][name] for name in Block._fields)
        if rows
        else Block(b"", b"", b"", b"", [])
    )


def all_blocks(srid: int) -> list[dict[str, Any]]:
    """The newest first. A row names its run only while that can be undone."""
    return list(
        _as_owner(
            f"SELECT {_BLOCK}, (SELECT r.id FROM geocov.run r WHERE r.id = run_id AND NOT undone)"
            " AS run_id FROM geocov._origin WHERE srid = $1 ORDER BY recorded_at DESC",
            ("integer", srid),
        )
    )


def srids() -> list[int]:
    return [row["srid"] for row in _as_owner("SELECT DISTINCT srid FROM geocov._origin")]


def srids_of_layers() -> list[int]:
    """Those in which some layer has records, without a look at every block."""
    rows = _as_owner(
        "SELECT DISTINCT unnest(ARRAY[l.srid, o.srid]) AS srid FROM geocov.layer l,"
        " LATERAL (SELECT srid FROM geocov._origin WHERE layer_id = l.id LIMIT 1) o ORDER BY 1"
    )
    return [row["srid"] for row in rows if row["srid"] is not None]


def records_of(rows: Sequence[dict[str, Any]]) -> tuple[Records, Any]:
    """The records in some rows, and the row of each."""
    return unpack([Block._make(row[name] for name in Block._fields) for row in rows])


def rights(pairs: list[tuple[int, str]], layers: list[int] | None) -> list[dict[str, Any]]:
    """For each pair of a block's layer and author: how it may serve work on these layers."""
    return list(
        query(
            "SELECT layer::bigint, usable, open, second_hand"
            " FROM geocov._origin_rights($1, $2, $3::oid[]::regclass[])",
            ("integer[]", [layer for layer, _ in pairs]),
            ("name[]", [author for _, author in pairs]),
            ("bigint[]", layers),
        )
    )


def usable(rows: Sequence[dict[str, Any]], layers: list[int] | None) -> tuple[Records, Standing]:
    """The records in some rows that may serve the caller, who works on these layers."""
    pairs = list(dict.fromkeys((row["layer_id"], row["author"]) for row in rows))
    may = dict(zip(pairs, rights(pairs, layers) if pairs else [], strict=True))
    rows = [row for row in rows if may[row["layer_id"], row["author"]]["usable"]]
    records, block = records_of(rows)
    granted = [may[row["layer_id"], row["author"]] for row in rows]
    layer, opened, second_hand = (
        np.array([each[name] for each in granted], np.int64)[block] for name in Standing._fields
    )
    undone = np.array([row["undone"] for row in rows], bool)[block]
    return records, Standing(layer, (opened > 0) & ~undone, second_hand > 0)


def reads_every_layer() -> bool:
    (row,) = query(
        "SELECT ARRAY(SELECT layer FROM geocov.layer) <@ geocov._readable_layers(true) AS yes"
    )
    return bool(row["yes"])


def network_owners() -> list[str]:
    return [row["owner"] for row in _as_owner("SELECT DISTINCT owner FROM geocov.network")]


def may_record(layer: int) -> bool:
    """Only a layer's editors may say what its vertices are made of."""
    (row,) = query("SELECT geocov._may_update(ARRAY[$1::oid]) AS yes", ("bigint", layer))
    return bool(row["yes"])


def record(layer: int, srid: int, records: Records, run_id: int | None = None) -> None:
    """Store records for a layer, in the caller's name."""
    (stamp,) = query(
        "SELECT id AS layer_id, current_user AS author, clock_timestamp() AS recorded_at"
        " FROM geocov.layer WHERE layer = $1::oid",
        ("bigint", layer),
    )
    write({**stamp, "run_id": run_id, "undone": False}, srid, records)


def write(stamp: dict[str, Any], srid: int, records: Records) -> None:
    """Store records with the layer_id, author, recorded_at, run_id and undone of `stamp`."""
    packed = list(pack(records))
    for first in range(0, len(packed), BATCH_BLOCKS):
        boxes, blocks = zip(*packed[first : first + BATCH_BLOCKS], strict=True)
        *data, groups = map(list, zip(*blocks, strict=True))
        _as_owner(
            "INSERT INTO geocov._origin (layer_id, author, recorded_at, run_id, undone, srid, box,"
            " groups, vertices, terms, members, signatures) SELECT $1, $2, $3, $4, $5, $6,"
            " box::box, ARRAY(SELECT json_array_elements_text(groups::json)), vertices, terms,"
            " members, signatures FROM (SELECT unnest($7), unnest($8), unnest($9), unnest($10),"
            " unnest($11), unnest($12)) b (box, groups, vertices, terms, members, signatures)",
            ("integer", stamp["layer_id"]),
            ("name", stamp["author"]),
            ("timestamptz", stamp["recorded_at"]),
            ("bigint", stamp["run_id"]),
            ("boolean", stamp["undone"]),
            ("integer", srid),
            ("text[]", [_box(each) for each in boxes]),
            ("text[]", [json.dumps(each) if each else "[]" for each in groups]),
            *(("bytea[]", column) for column in data),
        )


def delete(rows: Iterable[dict[str, Any]]) -> None:
    ids = [row["id"] for row in rows]
    _as_owner("DELETE FROM geocov._origin WHERE id = ANY ($1)", ("uuid[]", ids))


def write_model(kind: str, model: bytes) -> str:
    """Returns the name of its group."""
    name = f"{kind}:{hashlib.sha256(model).hexdigest()[:32]}"
    _as_owner(
        "INSERT INTO geocov._origin_group VALUES ($1, $2) ON CONFLICT DO NOTHING",
        ("text", name),
        ("bytea", model),
    )
    return name


def read_model(name: str) -> bytes | None:
    rows = _as_owner("SELECT model FROM geocov._origin_group WHERE name = $1", ("text", name))
    return bytes(rows[0]["model"]) if rows else None


def delete_unused_models() -> None:
    _as_owner(
        "DELETE FROM geocov._origin_group"
        " WHERE name NOT IN (SELECT unnest(groups) FROM geocov._origin)"
    )
