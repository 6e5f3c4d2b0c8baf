"""Keeps credentials out of results, messages and logs."""

import os
import re
from typing import Any

from dropel_tasks.errors import Notice

HIDDEN = "***"
_SECRET_NAME = (
    r"secret|token|passw(?:or)?d|credential|signature|(?:access|account|api|private)_?key"
)
# Greedy up to the last "@", since secret keys may hold "/" and "@". The colon is required so that
# Azure's container@account is left alone. Digits after the colon are a port, except in buckets'
# URIs, which have none.
_USER_AND_PASSWORD = re.compile(
    r"(?:(?<=s3://|gs://)[^\s/:@'\"]*:|(?<=://)[^\s/:@'\"]*:(?!\d+/))[^\s'\"]*@"
)
_WEB_TOKEN = re.compile(r"(https?://)[^\s/:@'\"]+@")
_QUERY = re.compile(rf"([?&](?:[\w.-]*(?:{_SECRET_NAME})[\w.-]*|sig|key)=)[^\s&'\"]+", re.I)
_VARIABLE = re.compile(_SECRET_NAME, re.I)
_LOCATION = re.compile(r"_(FILE|PATH|DIR|URL|URI)$|^GOOGLE_APPLICATION_CREDENTIALS$", re.I)
_SHORTEST_SECRET = 8  # shorter values, such as "true", would blank out ordinary words


def redact(text: str) -> str:
    """The text without passwords and keys in URIs, or values of secret environment variables."""
    return _redact(text, _secrets())


def redact_all(value: Any) -> Any:
    """A copy of a JSON-able value, a record or a warning, with every string redacted."""
    secrets = _secrets()

    def walk(part: Any) -> Any:
        if isinstance(part, str):
            return _redact(part, secrets)
        if isinstance(part, dict):
            return {walk(key): walk(item) for key, item in part.items()}
        if isinstance(part, list | tuple):
            return [walk(item) for item in part]
        # The names of fields are the project's own, and must survive a secret that equals one.
        if hasattr(part, "model_fields_set"):
            given = part.model_fields_set
            return part.model_copy(update={key: walk(item) for key, item in part if key in given})
        if isinstance(part, Notice):
            return Notice(walk(part.code), walk(part.message), walk(part.policy), part.from_delta)
        return part

    return walk(value)


def _secrets() -> list[str]:
    names = (name for name in os.environ if _VARIABLE.search(name) and not _LOCATION.search(name))
    values = (os.environ[name] for name in names)
    return sorted((v for v in values if len(v) >= _SHORTEST_SECRET), key=len, reverse=True)


def _redact(text: str, secrets: list[str]) -> str:
    for secret in secrets:
        text = text.replace(secret, HIDDEN)
    if "://" not in text:
        return text
    text = _USER_AND_PASSWORD.sub(f"{HIDDEN}@", text)
    text = _WEB_TOKEN.sub(rf"\1{HIDDEN}@", text)
    return _QUERY.sub(rf"\1{HIDDEN}", text)
