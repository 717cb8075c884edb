"""Results that wait on disk until they are known to be final."""

import pickle
from collections.abc import Iterator
from contextlib import suppress
from tempfile import SpooledTemporaryFile
from typing import Generic, TypeVar

from geocov.engine.errors import InputError

IN_MEMORY_BYTES = 64 << 20
# Within the data directory, where a backend runs; /tmp may be memory. The file has no name.
FOLDER = "base"

Item = TypeVar("Item")


class _DiskFullError(InputError):
    sqlstate = "53100"


class Spool(Generic[Item]):
    """An item takes the place of any earlier one with its key."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(IN_MEMORY_BYTES, dir=FOLDER)  # noqa: SIM115
        self._places: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self._places)

    def put(self, key: int, item: Item) -> None:
        try:
            self._places[key] = self._file.tell()
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise _DiskFullError(
                f"the run cannot keep its results in a temporary file: {error.strerror}",
                "Free some space on the disk of the data directory, or give a smaller area.",
            ) from None

    def __iter__(self) -> Iterator[Item]:
        for place in self._places.values():
            self._file.seek(place)
            yield pickle.load(self._file)

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, what it could not write is lost anyway
            self._file.close()
