"""Fonts for the texts of a figure that come from the user, such as the names of nodes.

A character that the usual font lacks is drawn in another installed font. If no font has it, its
code is drawn instead. Matplotlib then never warns of a missing glyph, wherever the figure is saved.
"""

import unicodedata
from collections.abc import Set
from contextlib import suppress
from functools import cache

from matplotlib.axes import Axes
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from physarum_fem.base.printable import NOT_IN_XML, character_code, with_codes
from physarum_fem.errors import each_once, logger

# The warning lists at most this many characters. It is a round value that keeps the text short.
MAX_LISTED_CHARACTERS = 8


def choose_fonts(axes: Axes, *more_labels: Text) -> set[str]:
    """Make the title, the labels inside the axes and any further labels legible.

    Returns:
        The characters that no installed font has.
    """
    missing = set()
    for label in [axes.title, *axes.texts, *more_labels]:
        # An SVG file is XML, and repeats each text in a comment.
        text = with_codes(label.get_text(), NOT_IN_XML)
        usual_font = get_font(findfont(label.get_fontproperties()))
        families = {
            character: _family_with(character)
            for character in text
            if character != "\n" and not usual_font.get_char_index(ord(character))
        }
        undrawable = {character for character, family in families.items() if family is None}
        label.set_text(text.translate({ord(each): character_code(each) for each in undrawable}))
        further_families = dict.fromkeys(filter(None, families.values()))
        label.set_fontfamily([*label.get_fontfamily(), *further_families])
        missing |= {each for each in undrawable if unicodedata.category(each) != "Cc"}
    return missing


def warn_of_missing_fonts(characters: Set[str]) -> None:
    """Give one warning for all the characters that no font has, if there are any."""
    if not characters:
        return
    listed = " ".join(sorted(characters)[:MAX_LISTED_CHARACTERS])
    if len(characters) > MAX_LISTED_CHARACTERS:
        listed += " ..."
    message = (
        f"Matplotlib knows no font for the characters {listed}, so the picture shows their codes. "
        "Install a font that has them, and then delete Matplotlib's cache of fonts."
    )
    with each_once() as heard:
        if message not in heard:
            heard.add(message)
            logger.warning(message)


@cache
def _family_with(character: str) -> str | None:
    """The first family of fonts whose regular style has this character, or None."""
    # Some fonts put symbols at the codes of the control characters.
    if unicodedata.category(character) == "Cc":
        return None
    has_it = (name for name, codes in _codes_by_family().items() if ord(character) in codes)
    return next(has_it, None)


@cache
def _codes_by_family() -> dict[str, set[int]]:
    """The codes of the characters in the regular style of each installed family of fonts."""
    codes: dict[str, set[int]] = {}
    for entry in sorted(fontManager.ttflist, key=lambda entry: entry.name):
        is_regular = (entry.style, entry.weight, entry.stretch) == ("normal", 400, "normal")
        # The font Last Resort has only a placeholder for each character.
        if not is_regular or entry.name in codes or entry.name.startswith("Last Resort"):
            continue
        # Matplotlib's list may name a font that has been removed.
        with suppress(OSError, RuntimeError):
            font = FT2Font(entry.fname)
            if font.scalable:
                codes[entry.name] = set(font.get_charmap())
    return codes
