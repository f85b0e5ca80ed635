"""Matching the names that people type to the names in their files."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

BUILT_IN = ("digits", "iris")
INDEX = "index"  # what an unnamed index is called
LABEL_NAMES = ("label", "labels", "class", "target", "y")
_FEATURE_NAME = re.compile(r"x|data|(.*[ ./-])?(embs?|embeds?|embeddings?|vecs?|vectors?|feats?|features)")
_ID_NAME = re.compile(
    r"(?i:(^|[ _.-]|row|user|item|sample|cell|patient|subject)ids?|^index|^idx|^row[ _.]?names?)$|^(?i:id)[ _.-]"
    r"|[a-z](ID|Id)$|^(level_0|Unnamed: 0(\.\d)*)$"  # the last are what pandas makes of an index
)


def tidy(text: str) -> str:
    """Return `text` without outer spaces, and with each accent joined to its letter."""
    return unicodedata.normalize("NFC", text).strip()


def fold(name: str) -> str:
    """Return what is left of a name when letter case and the spelling of its gaps do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").casefold().split())


def find(wanted: str, names: Sequence[str]) -> str | None:
    """Return the one of `names` that `wanted` means, if any."""
    key = fold(wanted)
    matches = [tidy(wanted)] if tidy(wanted) in names else [name for name in names if fold(name) == key]
    return _only(wanted, matches, "Spell it as the file does.")


def find_nested(wanted: str, names: Sequence[str]) -> str | None:
    """Like `find`, but either side may leave out the groups before a name: X_pca is obsm/X_pca."""
    key = f"/{fold(wanted.strip('/'))}"
    matches = [name for name in names if f"/{fold(name)}".endswith(key) or key.endswith(f"/{fold(name)}")]
    exact = find(wanted, names) or find(wanted.strip("/"), names)
    return exact or _only(wanted, matches, "Give the whole name.")


def _only(wanted: str, matches: list[str], advice: str) -> str | None:
    if len(matches) > 1:
        raise ValueError(f"{wanted!r} could mean any of {listing(matches)}. {advice}")
    return matches[0] if matches else None


def last_part(name: str) -> str:
    """Return a name without the groups before it."""
    return name.rpartition("/")[2]


def is_feature_name(name: str) -> bool:
    """Tell whether a name says that its vectors are the features: X, data, embedding, title_vector."""
    return _FEATURE_NAME.fullmatch(fold(last_part(name))) is not None


def usual_labels(names: Collection[str], preferred: str | None = None) -> str | None:
    """Return the column to colour by when none is named: `preferred`, or one called like labels."""
    wanted = LABEL_NAMES if preferred is None else (fold(preferred), *LABEL_NAMES)
    return next((name for key in wanted for name in names if fold(name) == key), None)


def is_id_name(name: str) -> bool:
    """Tell whether a column's name says that it identifies rows: id, sample_id, MouseID, index."""
    return _ID_NAME.search(name) is not None


def distinct(names: Iterable[str]) -> list[str]:
    """Return the names with repeats numbered: a, a.1, a.2."""
    result: dict[str, None] = {}
    repeats: dict[str, int] = {}
    for name in names:
        candidate = name
        while candidate in result:
            repeats[name] = repeats.get(name, 0) + 1
            candidate = f"{name}.{repeats[name]}"
        result[candidate] = None
    return list(result)


def listing(names: Iterable[str], limit: int = 12) -> str:
    """Join names for a message, leaving out the middle of a long list."""
    shown = [name if name.isprintable() else repr(name) for name in names]
    if len(shown) > limit:
        shown = [*shown[: limit - 4], f"... ({len(shown) - limit + 1:,} more)", *shown[-3:]]
    return ", ".join(shown)


def counted(count: int, noun: str) -> str:
    """Return '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
