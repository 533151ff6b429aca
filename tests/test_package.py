"""The public surface, the layers and the packaging."""

import ast
import inspect
import json
import subprocess
import sys
from importlib import import_module
from itertools import product

import numpy as np
import pytest

import eus
from eus import _extras
from tests.support import REFERENCE, ROOT

LAYERS = [
    *("_kernels", "capping", "designs", "sparsification", "frames", "files", "selection"),
    *("estimation", "survey", "distributed", "cli"),
]


def results():
    """One of each kind of object that is returned but not exported."""
    sample, reservoir = eus.sample(eus.datasets.schools("polars"), 30), eus.Reservoir(1)
    return {
        "Draw": eus.draw([1], 1),
        "Balance": eus.Cube([1], balance=[1]).balance_report([0]),
        "Sparse": eus.sparsify([1], 1),
        "StreamSample": reservoir.result(),
        "Sample": sample,
        "Unmatched": sample.unmatched,
        "Table": sample.summary(),
        "Estimate": sample.total("score"),
        "Estimates": sample.proportion("school_type"),
    }


def public_objects():
    """Every public function, class, method and attribute, by its name."""
    found = {}
    for module in (eus, eus.datasets, eus.divergences):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    owners = {
        name: x for name, x in found.items() if inspect.isclass(x) and x is not eus.InputError
    }
    for name, owner in (owners | results()).items():
        kind = owner if inspect.isclass(owner) else type(owner)
        members = [member for member in dir(owner) if not member.startswith("_")]
        found |= {f"{name}.{member}": getattr(kind, member, None) for member in members}
    return found


def surface():
    def described(x):
        if not (inspect.isfunction(x) or inspect.isclass(x)) or x is eus.InputError:
            return ""
        parameters = [
            p.replace(annotation=p.empty) for p in inspect.signature(x).parameters.values()
        ]
        return str(inspect.Signature(parameters))

    return {name: described(x) for name, x in public_objects().items()}


def test_the_public_surface_changes_only_on_purpose():
    assert surface() == json.loads((REFERENCE / "surface.json").read_text())


def test_every_public_name_has_an_example():
    for name, x in public_objects().items():
        source = x.fget if isinstance(x, property) else x
        if callable(source) and source.__module__.startswith("eus"):
            assert ">>>" in (x.__doc__ or ""), name


def test_imports_point_down():
    for path in (ROOT / "eus").glob("*/**/*.py"):
        layer = path.relative_to(ROOT / "eus").parts[0]
        above = LAYERS[LAYERS.index(layer) + 1 :] if layer in LAYERS else LAYERS
        imports = [
            x for x in ast.walk(ast.parse(path.read_bytes())) if isinstance(x, ast.ImportFrom)
        ]
        for node, name in product(imports, above):
            assert not node.module.startswith(f"eus.{name}"), path


def test_importing_loads_only_numpy_and_the_kernels():
    code = "import sys, eus; eus.draw([1, 2], 1); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert not {"scipy", "narwhals", "polars", "pandas", "dask", "matplotlib"} & set(loaded)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(_extras.MissingExtraError, match=r'pip install "\.\[plot\]"'):
        eus.sample(eus.datasets.schools("polars"), 3, size="students").plot()


@pytest.mark.parametrize(
    "source", sorted((ROOT / "eus" / "_kernels").glob("*.pyx")), ids=lambda p: p.stem
)
def test_stubs_name_what_the_kernels_have(source):
    def check(nodes, owner):
        for node in nodes:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                assert hasattr(owner, node.name)
                check(node.body, getattr(owner, node.name))

    stub = ast.parse(source.with_suffix(".pyi").read_bytes())
    check(stub.body, import_module(f"eus._kernels.{source.stem}"))


@pytest.mark.parametrize("backend", [None, "pandas", "polars", "pyarrow"])
def test_the_schools(backend):
    schools = eus.datasets.schools(backend)
    assert np.asarray(schools["school_id"])[0] == "01611190130229"
    assert np.asarray(schools["score"]).sum() == 4117230  # sum(apipop$api00)
    assert np.isnan(np.asarray(schools["enrollment"]).astype(float)).sum() == 37


if __name__ == "__main__":
    (REFERENCE / "surface.json").write_text(json.dumps(surface(), indent=1) + "\n")
