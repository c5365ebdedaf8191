"""Rules that every source file keeps."""

import ast

from support import ROOT


def test_no_object_is_known_by_its_address():
    """Python reuses the address of a freed object. `base.identity.Identity` is the safe key."""
    paths = sorted((ROOT / "physarum_fem").rglob("*.py"))
    uses = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Name) and node.id == "id" and isinstance(node.ctx, ast.Load)
    ]
    assert paths
    assert uses == []
