"""Turning the bytes of a user's text file into text."""

import json


def unicode_text(raw: bytes) -> str:
    """For TOML and JSON, which must be Unicode: UTF-8, or the UTF-16 that Windows PowerShell saves.

    Anything else is a `UnicodeDecodeError`.
    """
    return raw.decode(json.detect_encoding(raw))


def any_text(raw: bytes) -> str:
    """For tables and regions: Unicode, or else the Western encoding in which spreadsheets and old editors save.

    The first encoding that fits is taken. Statistical detectors garble a few in a hundred short UTF-8 files.
    """
    from bs4.dammit import UnicodeDammit

    if not raw.lstrip(b"\xef\xbb\xbf\xff\xfe"):  # Of an empty text, the library would log a false warning.
        return ""
    return UnicodeDammit(raw, user_encodings=[json.detect_encoding(raw), "cp1252", "latin-1"]).unicode_markup or ""
