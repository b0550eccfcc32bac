"""The package's layers, exports and place in QuTiP's family."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import qutip

import qutip_dqd as dqd

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "qutip_dqd"


def imported_modules(path):
    """Yield the package's top-level modules that a file imports as it loads."""
    depth = len(path.relative_to(SOURCE).parts)
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield from [node.module.split(".")[0]] if node.module else [n.name for n in node.names]


def test_imports_follow_the_documented_layers():
    text = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    rows = [row.split("|") for row in text.split("| Layer |")[1].split("\n\n")[0].splitlines()[2:]]
    names = [row[1].strip() for row in rows]
    layer = {module: i for i, row in enumerate(rows) for module in re.findall(r"`(\w+)`", row[2])}
    for path in SOURCE.rglob("*.py"):
        module = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        if module == "__init__":
            continue
        for other in set(imported_modules(path)) & layer.keys():
            assert layer[other] <= layer[module], f"{path.name} imports {other}"
            assert (names[layer[module]], names[layer[other]]) != ("Fast paths", "QuTiP path")


def test_exports_exist_and_shadow_no_module():
    modules = {path.stem for path in SOURCE.iterdir()}
    for name in dqd.__all__:
        value = getattr(dqd, name)
        assert not callable(value) or (value.__doc__ and name not in modules)


def test_every_export_is_in_the_reference():
    listed = re.findall(
        r"::\s(?:qutip_dqd\.)?(\w+)", (ROOT / "docs" / "api.rst").read_text("utf-8")
    )
    assert set(dqd.__all__) - set(listed) == {"__version__"}


def test_extras_are_not_needed_and_say_how_to_install():
    script = """
import sys
sys.modules.update(sympy=None, xarray=None, dask=None)
import qutip_dqd as dqd
assert "qutip_dqd.plot" not in sys.modules
for use in (lambda: dqd.analytic.symbolic, lambda: dqd.sweep(abs, {"x": [1]})):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert 'pip install ".[symbolic]"' in out.stdout
    assert 'pip install ".[sweep]"' in out.stdout


def test_about_and_cite(capsys):
    qutip.about()
    assert f"qutip-dqd: {dqd.__version__}" in capsys.readouterr().out
    dqd.about()
    assert qutip.__version__ in capsys.readouterr().out
    dqd.cite()
    assert re.search(r"(?s)Blaauboer.*QuTiP", capsys.readouterr().out)
    assert f"version: {dqd.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
