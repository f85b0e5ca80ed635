"""Class names on a map, which step aside where they would cover each other or hide their class."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import chain, count, pairwise, product, zip_longest
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox, IdentityTransform
from mpl_toolkits.mplot3d.proj3d import proj_transform
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from torch_tsne.plot.arrays import is_present, sample_rows
from torch_tsne.plot.canvas import PLAIN_TEXT
from torch_tsne.plot.labels import Labels

MAX_NAME_LENGTH = 32
PADDING = 0.25  # around a name, in font sizes
MAX_HIDDEN = 0.4  # the share of its class that a name may cover, judged on at most WATCHED_POINTS of them
WATCHED_POINTS = 100
PIECE_POINTS = 400  # of a class, on which its pieces are found: enough to tell 55% from 45%, 39 times in 40
PIECE_LINKS = 10
# The places that a name tries, in its own widths and heights from its anchor.
_STEPS = np.array(list(product(np.arange(-4, 4.5, 0.5), np.arange(-15, 15.25, 0.25))))


def shorten_all(names: list[str]) -> list[str]:
    """Return the names on one line each, cut to fit a picture, and no two alike.

    A long name loses its middle, unless that is where it differs from another.
    """
    lines = [" ".join("".join(c if c >= " " else " " for c in name).split()) for name in names]
    half, quarter = MAX_NAME_LENGTH // 2, MAX_NAME_LENGTH // 4
    short = [line if len(line) <= MAX_NAME_LENGTH else f"{line[:half]}…{line[1 - half :]}" for line in lines]
    telling: list[list[int]] = [[] for _ in names]  # the positions at which each name parts from others
    groups = _alike(short, range(len(names)))
    while groups:
        group = groups.pop()
        if len({lines[index] for index in group}) > 1:
            letters = zip_longest(*(lines[index] for index in group))
            parting = next(at for at, each in enumerate(letters) if len(set(each)) > 1)
            for index in group:
                telling[index].append(parting)
                line = lines[index]
                spans = [(0, quarter), *((at - 4, at + 10) for at in telling[index])]
                short[index] = _excerpts(line, [*spans, (len(line) - quarter, len(line))])
            groups += [each for each in _alike(short, group) if each != group]
    taken: set[str] = set()
    for index, name in enumerate(short):  # what still looks alike differs in white space alone
        numbered = (f"{name} ({number})" for number in count(2))
        short[index] = next(each for each in chain([name], numbered) if each not in taken)
        taken.add(short[index])
    return short


def _alike(names: list[str], among: Iterable[int]) -> list[list[int]]:
    groups = defaultdict(list)
    for index in among:
        groups[names[index]].append(index)
    return [group for group in groups.values() if len(group) > 1]


def _excerpts(line: str, spans: list[tuple[int, int]]) -> str:
    """Return these spans of a line, with an ellipsis for each gap between them."""
    kept = sorted({at for start, stop in spans for at in range(max(start, 0), min(stop, len(line)))})
    return "".join("…" * (at > before + 1) + line[at] for before, at in pairwise([-1, *kept]))


def _largest_piece(points: np.ndarray) -> np.ndarray:
    """Return a place on the largest cluster of some points, followed by some of that cluster's points.

    Two points are of one cluster if each is among the other's nearest, which holds at any density.
    assets/names.js does the same on the page.
    """
    points = points[sample_rows(len(points), PIECE_POINTS)]
    if len(points) < 3:
        return points[[0, *range(len(points))]]
    gaps, k = cdist(points, points), int(np.clip(len(points) // 4, 2, PIECE_LINKS))
    nearest, reach = np.partition(gaps, (1, k), axis=1)[:, [1, k]].T
    _, pieces = connected_components(gaps <= np.minimum.outer(reach, reach), directed=False)
    inside = pieces == np.bincount(pieces).argmax()
    piece = points[inside]
    anchor = np.median(piece, axis=0)
    away = np.linalg.norm(piece - anchor, axis=1)
    if away.min() > np.median(nearest[inside]):  # the middle of a ring or an arc is not on it
        anchor = piece[away.argmin()]
    return np.vstack([anchor, piece[sample_rows(len(piece), WATCHED_POINTS)]])


class ClassNames(Line2D):
    """The lines from the classes' largest pieces to their names. Drawn just before the names, it also places them.

    Places are found at each drawing, because only then are the layout, the zoom and the 3-D view known.
    """

    def __init__(self, ax: Any, labels: Labels, inches: float) -> None:
        super().__init__([], [], color="0.2", lw=0.5, zorder=99, transform=IdentityTransform())
        self.set_in_layout(False)
        ax.add_artist(self)
        self._classes = labels.largest_classes()
        self._members: dict[Any, np.ndarray] = {}  # by name, for the classes that are present
        names = shorten_all([name for name, _ in self._classes])
        letters = sum(len(name) + 2 for name in names)
        size = self._font_size = float(np.clip(18 * inches / np.sqrt(letters + 1), 6, 11))
        frame = {"boxstyle": f"round,pad={PADDING}", "fc": (1, 1, 1, 0.85), "lw": size / 7}
        self._names = [
            ax.annotate(
                name,
                xy=(0, 0),
                xytext=(0, 0),
                textcoords="offset points",
                ha="center",
                va="center",
                color="black",
                fontsize=size,
                zorder=100,
                in_layout=False,
                bbox={**frame, "ec": labels.take(rows[:1]).colors()[0]},
                **PLAIN_TEXT,
            )
            for name, (_, rows) in zip(names, self._classes, strict=True)
        ]

    def follow(self, points: np.ndarray) -> None:
        """Find each class's place in these coordinates. A class without a sample loses its name."""
        self._members = {}
        for name, (_, rows) in zip(self._names, self._classes, strict=True):
            present = points[rows][is_present(points[rows])]
            name.set_visible(len(present) > 0)
            if len(present):
                self._members[name] = _largest_piece(present)
                name.xy = tuple(self._members[name][0, :2])

    def draw(self, renderer: Any) -> None:
        """Place the names, those of the largest classes first, and draw the lines."""
        ax: Any = self.axes
        point = renderer.points_to_pixels(1.0)
        flat = [_project(members, ax) for members in self._members.values()]
        clouds = [ax.transData.transform(members) for members in flat]
        height = self._font_size * point
        # A class no larger than a letter would vanish under any name, so its place is taken from the start.
        taken = [Bbox([cloud.min(0), cloud.max(0)]) for cloud in clouds if np.ptp(cloud, 0).max() < height]
        lines: list[Any] = []
        for name, members, pixels in zip(self._members, flat, clouds, strict=True):
            name.xy = tuple(members[0])
            if not ax.bbox.contains(*pixels[0]):  # zoomed out of view, where an annotation hides itself
                continue
            font = name.get_fontproperties()
            width, _, _ = renderer.get_text_width_height_descent(name.get_text(), font, False)
            size = np.array([width, height]) + 3 * PADDING * height
            place = _nearest_free_place(pixels[0], pixels[1:], size, taken, ax.bbox)
            name.set_position((place - pixels[0]) / point)
            taken.append(Bbox([place - size / 2, place + size / 2]))
            if not taken[-1].contains(*pixels[0]):
                lines += [pixels[0], place, (np.nan, np.nan)]
        self.set_data(*np.reshape(lines, (-1, 2)).T)
        super().draw(renderer)


def _project(points: np.ndarray, ax: Any) -> np.ndarray:
    """Return the points in the plane that the axes draw."""
    return points if points.shape[1] == 2 else np.column_stack(proj_transform(*points.T, ax.get_proj())[:2])


def _nearest_free_place(
    anchor: np.ndarray, members: np.ndarray, size: np.ndarray, taken: list[Bbox], frame: Bbox
) -> np.ndarray:
    """Return the centre for a name of this size; all in pixels."""
    places = np.clip(anchor + _STEPS * size, frame.min + size / 2, frame.max - size / 2)
    x, y = places.T
    covered = (abs(x[:, None] - members[:, 0]) < size[0] / 2) & (
        abs(y[:, None] - members[:, 1]) < size[1] / 2
    )
    hidden = covered.mean(axis=1)
    away = np.linalg.norm(places - anchor, axis=1)
    # A class that is small beside its name is left wholly in view.
    blocked = hidden > (MAX_HIDDEN if hidden[away.argmin()] <= MAX_HIDDEN else 0)
    for box in taken:
        blocked |= ((places + size / 2 > box.min) & (places - size / 2 < box.max)).all(axis=1)
    return places[np.lexsort((away, blocked))[0]]
