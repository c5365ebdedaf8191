"""How a domain, a problem or a state shows itself in a notebook: a picture, and key figures."""

import base64
import html
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from mpi4py import MPI

from physarum_fem.grids import Fields, Grid


class Card(NamedTuple):
    """What to show. The picture is of the `conductance`, or else of the source `density`."""

    grid: Grid
    fields: Fields
    title: str
    figures: dict[str, object]
    log: bool = False


class Shown(ABC):
    @abstractmethod
    def _card(self) -> Card:
        """Collective."""

    def _repr_mimebundle_(self, **_: object) -> dict[str, Any]:
        if MPI.COMM_WORLD.size > 1:
            # A picture takes all ranks, and a display may have been asked of only one.
            return {}
        from physarum_fem.pictures.plots import card_picture

        card = self._card()
        picture = base64.b64encode(card_picture(card)).decode()
        rows = "".join(
            f'<tr><th>{name}</th><td style="text-align: left">{_text(value)}</td></tr>'
            for name, value in card.figures.items()
            if value is not None and value != ""
        )
        page = (
            '<div style="display: flex; flex-wrap: wrap; gap: 1em; align-items: center">'
            f'<img src="data:image/png;base64,{picture}" alt="{_text(card.title)}" width="480">'
            f'<table style="max-width: 24em">{rows}</table></div>'
        )
        return {"text/html": page, "image/png": picture}


def _text(value: object) -> str:
    return html.escape(f"{value:.7g}" if isinstance(value, float) else str(value))
