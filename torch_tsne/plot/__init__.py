"""Pictures of embeddings and of how they were made. Needs the `plot` extra."""

from torch_tsne.plot.extra import require

require("matplotlib")

from torch_tsne.plot.animation import animate, animate_affinities, save_animation  # noqa: E402
from torch_tsne.plot.collage import thumbnails  # noqa: E402
from torch_tsne.plot.diagnostics import heat_maps, kl_curve  # noqa: E402
from torch_tsne.plot.maps import grid, scatter  # noqa: E402
from torch_tsne.plot.page import explore, write_html  # noqa: E402
from torch_tsne.plot.recorder import Recorder  # noqa: E402
from torch_tsne.plot.words import keywords  # noqa: E402

__all__ = [
    "Recorder",
    "animate",
    "animate_affinities",
    "explore",
    "grid",
    "heat_maps",
    "keywords",
    "kl_curve",
    "save_animation",
    "scatter",
    "thumbnails",
    "write_html",
]
