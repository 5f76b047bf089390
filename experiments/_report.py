"""What the experiments share: Markdown tables on standard output, and figures as small PNGs."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any


def parser(description: str | None) -> argparse.ArgumentParser:
    """A command line with the options that every experiment has."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=0, help="seed of the random starts")
    parser.add_argument(
        "--figures", type=Path, default=Path("build/figures"), help="folder for the figures"
    )
    return parser


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Prints each row as soon as it is computed, so a long run shows its progress."""
    widths = [max(len(name), 10) for name in header]

    def line(cells: Iterable[Any]) -> None:
        padded = (str(cell).ljust(width) for cell, width in zip(cells, widths, strict=True))
        print("|", " | ".join(padded), "|", flush=True)

    print(f"\n{title}\n")
    line(header)
    line("-" * width for width in widths)
    for row in rows:
        line(row)


def panels(rows: int, columns: int, size: float = 3.2) -> tuple[Any, list[Any]]:
    """A figure and a flat list of its axes, each `size` inches square. It needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size * columns, size * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def save_figure(figure: Any, folder: Path, name: str) -> None:
    """Writes `folder/name.png`."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.png"
    figure.savefig(path, dpi=90, pil_kwargs={"optimize": True})
    print(f"Wrote {path}", flush=True)
