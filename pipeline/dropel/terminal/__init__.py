"""What the command line prints. Users' text is shown as text, never obeyed by the terminal."""

import sys

from dropel.support.redaction import redact
from dropel_tasks.wording import visible


def complain(message: str, label: str = "Error") -> None:
    lines = [visible(line) for line in redact(message).split("\n")]
    print(f"{label}: " + "\n".join(lines), file=sys.stderr)
