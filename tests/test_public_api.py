"""What is public stays public, and each layer imports only from those before it."""

import ast
import subprocess
import sys
from pathlib import Path

import pyhf_mfc as mfc

PUBLIC = """Belt Component ComputationError InputError MFCError MFCWarning MinuitModel Model
ModifiedFCCalculator Result Toys UnbinnedModel __version__ build_workspace check_model counting
coverage gaussian interval load_result load_toys merge_toys plot read_events register scan
signed_ratio simplemodels throw_toys read_alea combine from_minuit sensitivity"""
LAYERS = [
    "_version errors _util",
    "io",
    "models simplemodels",
    "toys",
    "construction",
    "inference",
    "studies",
    "api pyhf_plugin plot",
    "export",
    "cli __init__ __main__",
]


def test_the_public_names():
    assert sorted(mfc.__all__) == sorted(PUBLIC.split())
    assert all(hasattr(mfc, name) for name in mfc.__all__)


def test_imports_point_one_way():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    root = Path(mfc.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pyhf_mfc."):
                assert rank[node.module.split(".")[1]] <= rank[layer], (path, node.module)


def test_the_core_needs_no_optional_package():
    script = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "distributed", "dask", "jax", "hist"]))
import pyhf, pyhf_mfc as mfc
model = pyhf.simplemodels.uncorrelated_background([5.0], [9.0], [1.0])
assert mfc.interval([10, 81], model, ntoys=500).upper > 0
from pyhf_mfc.cli import main
main(["gaussian", "--value", "1", "--plot", "belt.png"])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert done.returncode == 2
    assert "matplotlib" in done.stderr
