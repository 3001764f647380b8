"""Where `--plot` writes."""

from pathlib import Path
from typing import TYPE_CHECKING

from topo.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def check_name(path: Path | None) -> None:
    """Call it before the work, which can be long."""
    if path and path.suffix.lower() not in (".svg", ".pdf", ".png"):
        raise InputError(f"cannot draw to {path}: its name must end in .svg, .pdf or .png")


def save(figure: "Figure", path: Path) -> None:
    from topo import draw

    draw.save(figure, path, dpi=110)
