"""Knows an Iceberg table's data files where no metadata beside them says which are current."""

from __future__ import annotations

import re
from collections import defaultdict

from dropel_tasks.data.formats.columnar import open_parquet
from dropel_tasks.data.formats.file import File
from dropel_tasks.data.formats.members import FIELD_ID
from dropel_tasks.errors import InputError
from dropel_tasks.stores.locations import Location

NAME_THE_VERSION = (
    "Give the path of the metadata file that its catalog names, or in Python the table that the "
    "catalog loads."
)
# Every engine puts a UUID in the name of an Iceberg file. Spark's plain files begin with "part-".
_NAME = re.compile(r"(?!part-).*[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}.*\.parquet")
# The folders that divide a table's files: partitions, and the bits of a hash.
_DIVISIONS = re.compile(r"(/([^/]*=[^/]*|[01]{4,8}))*/[^/]*$")


class Strays:
    """One such file is read as it is. Of two, one may have replaced the other."""

    def __init__(self) -> None:
        self._paths: dict[str, set[str]] = defaultdict(set)

    def note(self, place: Location) -> None:
        """For a file that lies in no table's folder."""
        if not _NAME.fullmatch(place.base_name):
            return
        neighbours = self._paths[_DIVISIONS.sub("", place.path)]
        neighbours.add(place.path)
        if len(neighbours) == 2 and _numbers_its_fields(place):
            raise InputError(
                f"{place.name} is a data file of an Iceberg table whose metadata is kept "
                "elsewhere, and may hold rows that were since changed or removed. "
                f"{NAME_THE_VERSION} To read the files as they are, give them other names."
            )


def _numbers_its_fields(place: Location) -> bool:
    try:
        with File.at(place, 0).open() as handle:
            schema = open_parquet(handle).schema_arrow
    except InputError:  # reading it will say what is wrong, if it is to be read
        return False
    return all(FIELD_ID in (field.metadata or {}) for field in schema)
