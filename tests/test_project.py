"""The docs' examples run, and the package keeps its shape."""

import ast
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import torchinvset as tis
from torchinvset.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: A module may import only from those before it.
LAYERS = """version base files kernels neighbors integration models evaluation systems orbits
recurrent plots results runs variational cells search analysis cli released_modules __main__
__init__""".split()  # noqa: SIM905


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.parent != ROOT)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_examples_run_and_links_lead_somewhere(page):
    text, names = page.read_text(), {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python" and (name := re.match(r"# (\w+\.py)\n", block)):
            Path(name[1]).write_text(block)
        elif language == "python":
            exec(block, names)
        for line in re.findall(r"^torchinvset (.*)", block, re.MULTILINE):
            assert main(shlex.split(line, comments=True)) == 0, line
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_api_page_has_a_table_row_for_each_public_name():
    rows = [line for line in (ROOT / "docs/api.md").read_text().splitlines() if line[:1] == "|"]
    listed = set(re.findall(r"`([\w-]+)`", "".join(rows)))
    assert {*tis.__all__, *tis.systems.BY_NAME} - listed == set()


def test_the_reference_is_generated_for_each_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    generated = set(re.findall(r"^::: torchinvset\.(\w+)$", text, re.MULTILINE))
    assert generated == set(tis.__all__) - {"__version__"}


def test_the_manual_names_only_files_that_exist():
    files = [path.as_posix() for path in ROOT.glob("[tsd]*/**/*.py")]
    text = (ROOT / "docs/architecture.md").read_text()
    named = set(re.findall(r"`([\w/]+\.py)`", text))
    assert named
    assert {name for name in named if not any(f.endswith(f"/{name}") for f in files)} == set()


def test_imports_run_one_way():
    for path in (package := ROOT / "torchinvset").rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in (
                    [node.module] if node.module else [alias.name for alias in node.names]
                ):
                    assert LAYERS.index(target.split(".")[0]) < LAYERS.index(parts[0]), path


def test_importing_is_quiet_and_leaves_the_heavy_packages_for_later():
    code = "import sys, torchinvset\n"
    code += "print({'pykeops', 'numba', 'llvmlite', 'scipy', 'matplotlib'} & {*sys.modules})"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("set()\n", "")
