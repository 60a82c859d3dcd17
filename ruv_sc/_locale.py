"""Text that comes from the operating system: arguments and the names of files."""

import os
from contextlib import suppress
from pathlib import Path


def from_system(text: str) -> str:
    """In an ASCII locale, as batch jobs often have, Python leaves other bytes undecoded. Most are UTF-8.

    Any others become escapes, since undecoded bytes can be neither saved nor put in a table.
    """
    with suppress(UnicodeError):
        return text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    return text


def user_path(name: str | os.PathLike[str]) -> Path:
    """With ~ as the home folder. `Path.expanduser` fails on other names with a tilde, as on Excel's ~$book.xlsx."""
    return Path(os.path.expanduser(name))  # noqa: PTH111
