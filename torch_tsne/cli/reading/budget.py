"""Refusing a file before it fills the memory."""

TEXT_FACTOR = 3  # reading text takes at least this many times its size; measured on CSV and JSON Lines
_SMALL = 2**24  # less than this is not worth asking the system about
_ADVICE = "Use a part of the samples, or a machine with more memory."


def reserve(need: float, what: str, advice: str = _ADVICE) -> None:
    """Raise a MemoryError that names `what`, unless `need` bytes are free."""
    if need > _SMALL:
        from torch_tsne.utils.memory import require
        from torch_tsne.utils.tensors import CPU

        require(int(need), CPU, what, advice)
