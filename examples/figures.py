"""What the figure scripts share."""

import argparse
from pathlib import Path

try:
    import matplotlib
except ImportError:
    raise SystemExit('The figures need matplotlib. Run: pip install ".[plot]"') from None

matplotlib.use("Agg")
import matplotlib.pyplot as plt

shade_of = matplotlib.colormaps["viridis"]


def figure_parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="few points and few runs")
    parser.add_argument("--output", type=Path, default=Path("figures"), metavar="FOLDER")
    return parser


def subplots(rows, columns, size, **options):
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=110)
    print(f"Wrote {folder / name}")
