"""Results for people: sentences, tables and charts, and the pages made of them."""

import html
import json
from typing import Any


def render(document: dict[str, Any]) -> str:
    return f"<pre>{html.escape(json.dumps(document, indent=1))}</pre>"


render_fragment = render
