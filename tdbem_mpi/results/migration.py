"""Stored cases of earlier releases, in today's terms."""

import json
from typing import Any


def stored_case(text: str) -> dict[str, Any]:
    """The `case` attribute of a result, with the keys that its release took for granted."""
    document = json.loads(text)
    if not isinstance(document, dict):
        raise json.JSONDecodeError("no table", text, 0)
    if isinstance(method := document.get("method"), dict):
        method.setdefault("free_traction", "solved")
    return document
