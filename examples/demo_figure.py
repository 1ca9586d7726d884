"""Make docs/figures/demo.png: python examples/demo_figure.py."""

import tempfile
from pathlib import Path

from PIL import Image

from gpytorch_sde.cli import main

with tempfile.TemporaryDirectory() as folder:
    if code := main(["demo", "--out", folder]):
        raise SystemExit(code)
    # A palette makes the file a third of the size, with no visible change.
    image = Image.open(Path(folder) / "demo.png").convert("RGB").quantize(256, dither=Image.Dither.NONE)
image.save(Path(__file__).parents[1] / "docs" / "figures" / "demo.png", optimize=True)
