import ast
import os
import re
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from importlib.util import resolve_name

import pytest
from helpers import ROOT, WITHOUT_MOREAU

import layerbench

MAY_IMPORT = {
    "problems": set(),
    "layers": {"problems"},
    "ipmo": {"problems", "layers"},
    "harness": {"problems", "layers", "ipmo"},
    "cli": {"problems", "layers", "ipmo", "harness"},
}


def folders_imported_by(path):
    """By any import statement, relative or not, wherever it stands."""
    package = ".".join(["layerbench", *path.relative_to(ROOT).parts[:-1]])
    names = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("layerbench.")} & set(MAY_IMPORT)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    assert set().union(*map(folders_imported_by, (ROOT / folder).rglob("*.py"))) == {folder, *MAY_IMPORT[folder]}


def test_the_oracle_imports_only_problems():
    outside = [
        re.findall(r"^from \.(\.+\w*)", path.read_text(), re.M) for path in (ROOT / "harness" / "oracle").glob("*.py")
    ]
    assert set().union(*outside) == {"..problems"}


@pytest.fixture
def wheel(tmp_path):
    for name in (*MAY_IMPORT, "package", "pyproject.toml", "README.md", "LICENSE"):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, tmp_path / name)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation"], cwd=tmp_path, check=True)
    return tmp_path / "dist" / f"layerbench-{layerbench.__version__}-py3-none-any.whl"


def test_the_example_project_runs_from_an_installed_wheel(wheel, tmp_path):
    project, site = shutil.copytree(ROOT / "docs/examples/project", tmp_path / "project"), tmp_path / "site"
    variables = os.environ | {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    variables["ASV_PYTHONPATH"] = variables["PYTHONPATH"] = f"{site}:{project}:{WITHOUT_MOREAU}"

    def run(*command, code=0):
        done = subprocess.run(command, cwd=project, env=variables, capture_output=True, text=True)
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout

    python = (sys.executable, "-m")
    run(*python, "pip", "install", "--no-deps", "--target", site, wheel)
    assert run(sys.executable, "-c", "import layerbench; print(layerbench.__file__)").startswith(str(site))
    for command in ("init", "add .", "-c user.name=test -c user.email=test@example.com commit -m first"):
        run("git", *command.split())
    run(*python, "asv", "machine", "--yes")
    timed = run(*python, "asv", "run", "--python=same", "--quick", "--show-stderr", "--bench", "backward|gradient")
    assert "suite.Softmax.time_backward" in timed and "1e-05" in timed and "failed" not in timed
    source = project / "softlayer.py"
    slow = "[scores.exp() for _ in range(1000)]\n        return (scores"
    source.write_text(source.read_text().replace("return (scores", slow))
    (project / "test_wrong.py").write_text(
        "import softlayer\n"
        "class Wrong(softlayer.Softmax):\n    def forward(self, x): return super().forward(2 * x - x.detach())\n"
        "def test_it(time_layer): time_layer(Wrong, softlayer.problem())\n"
    )
    gated = run(*python, "pytest", "--layerbench-base", "HEAD", "--benchmark-max-time=0.1", code=1)
    assert "is worse than at HEAD" in gated and "times as slow" in gated and "scores gradient error 1 >" in gated


def test_the_wheel_holds_every_module_under_one_name(wheel):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    sources = [path for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*") if path.suffix in (".py", ".html")]
    face = {"__init__.py", "__main__.py", "py.typed"}
    assert packed == {f"layerbench/{name}" for name in (*face, *(path.relative_to(ROOT) for path in sources))}


@pytest.mark.parametrize("flag, printed", [("--help", "backtest"), ("--version", layerbench.__version__)])
def test_help_and_version_import_nothing_heavy(flag, printed):
    command = [sys.executable, "-X", "importtime", "-m", "layerbench", flag]
    finished = subprocess.run(command, capture_output=True, text=True, check=True)
    assert printed in finished.stdout and not re.search(r"\b(torch|numpy|pandas)\b", finished.stderr)


def test_the_changelogs_newest_version_is_this_one():
    assert re.findall(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[0] == layerbench.__version__


def example_of(page):
    names = {}
    exec(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)[-1], names)
    return names


def test_the_readme_example_projects_onto_a_ball():
    assert example_of("README.md")["points"].grad.flatten().tolist() == pytest.approx(
        [0.032, 0.2, -0.024, 1, 1, 1], abs=1e-5
    )


def test_the_manuals_example_trains():
    names = example_of("docs/ipmo.md")
    assert names["loss"] < -1e-3 and all(p.grad.abs().max() > 0 for p in names["model"].parameters())


def test_links_in_the_manual_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("results/*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_no_two_classes_share_a_name():
    sources = (path for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py"))
    names = Counter(name for path in sources for name in re.findall(r"^class (\w+)", path.read_text(), re.M))
    assert [name for name, count in names.items() if count > 1] == []
