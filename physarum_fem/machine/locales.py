"""C libraries read numbers by the locale, and Gmsh sets it for the whole process."""

import locale
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_counting = threading.Lock()
_before: list[str] = []


@contextmanager
def plain_numbers() -> Iterator[None]:
    """Have a decimal point within the block. The last thread to leave puts the locale back."""
    with _counting:
        _before.append(_before[0] if _before else locale.setlocale(locale.LC_ALL))
        if locale.setlocale(locale.LC_NUMERIC) != "C":
            locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        with _counting:
            if (own := _before.pop()) != locale.setlocale(locale.LC_ALL) and not _before:
                locale.setlocale(locale.LC_ALL, own)
