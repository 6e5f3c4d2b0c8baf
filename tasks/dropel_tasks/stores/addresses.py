"""Takes a URI apart. Its path is meant letter for letter, as in the stores' own command lines."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, unquote

# A secret key may hold "/" and "@". Digits after the colon are a port, but a bucket has none.
# A "?" starts the options only if a name and "=" follow it; otherwise it belongs to a glob.
_URI = re.compile(
    r"""
    (?P<scheme>(?P<bucket>s3[an]?|gc?s)|\w[\w+]+)://
    (?:(?P<user>[^/:@]*):(?(bucket)|(?!\d+/))(?P<password>.*?)@(?=[\w.:-]+(?:[/?]|$)))?
    (?P<host>[^/?]*) /? (?P<path>.*?) (?P<options>\?[A-Za-z_][\w.-]+=.*)?
    """,
    re.VERBOSE | re.DOTALL | re.IGNORECASE,
)


@dataclass(frozen=True)
class Address:
    store: str = field(repr=False)  # the URI of its top, with the credentials and options
    store_name: str  # the same without them
    path: str

    @property
    def name(self) -> str:
        return f"{self.store_name}/{self.path}".rstrip("/")

    def at(self, path: str) -> str:
        """The URI of another path in the same store."""
        top, mark, options = self.store.partition("?")
        return f"{top}{path}{mark}{options}"


def address_of(place: Any) -> Address | None:
    """None for whatever is not the URI of a remote store."""
    parts = _URI.fullmatch(place) if isinstance(place, str) else None
    if parts is None or parts["scheme"].lower() == "file":
        return None
    scheme, host = parts["scheme"].lower(), parts["host"]
    keys = hidden = ""
    if parts["user"] is not None:
        user, password = (quote(unquote(parts[key]), safe="") for key in ("user", "password"))
        keys, hidden = f"{user}:{password}@", "***@"
    store = f"{re.sub('^s3[an]$', 's3', scheme)}://{keys}{host}/{parts['options'] or ''}"
    return Address(store, f"{scheme}://{hidden}{host}", parts["path"])


def without_file_scheme(text: str) -> str:
    if not text.startswith("file://"):
        return text
    return unquote(text.removeprefix("file://").removeprefix("localhost"))


def name_of(place: Any) -> str:
    """A path as it is, or a URI without its credentials and options."""
    address = address_of(place)
    return address.name if address else str(place)
