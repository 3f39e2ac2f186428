"""Turning the bytes of a user's text file into text."""

import json


def unicode_text(raw: bytes) -> str:
    """For TOML and JSON, which must be Unicode: UTF-8, or the UTF-16 that Windows PowerShell saves.

    Anything else is a `UnicodeDecodeError`.
    """
    return raw.decode(json.detect_encoding(raw))
