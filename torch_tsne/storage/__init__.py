"""Keeping a fitted model: its state as plain values, for pickling, and the file of `save` and `load`."""

from torch_tsne.storage.file import load, read_extras, save, save_together
from torch_tsne.storage.fitted import PACKED, pack, portable, unpack

__all__ = ["PACKED", "load", "pack", "portable", "read_extras", "save", "save_together", "unpack"]
