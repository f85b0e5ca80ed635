"""Operations that some GPU gets wrong only at sizes that no test reaches."""

import ast
from pathlib import Path

import pytest

import torch_tsne

PACKAGE = Path(torch_tsne.__file__).parent


@pytest.mark.parametrize(
    ("operation", "others"),
    [
        ("torch.cdist", {"loss.py"}),  # there it is a matrix product
        (("functional.pad", "F.pad"), set()),  # only a distributed fit pads there
    ],
)
def test_only_the_safe_function_calls_it(operation, others):
    callers = {
        file.relative_to(PACKAGE).as_posix()
        for file in PACKAGE.rglob("*.py")
        if any(word in (source := file.read_text(encoding="utf-8")) for word in ("cdist(", "pad("))
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(operation)
    }
    assert callers - others == {"utils/tensors.py"}, "use its pairwise_norms or zero_padded"
