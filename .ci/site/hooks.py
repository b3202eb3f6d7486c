"""Add to the site the files that are not in docs/, and make the README its home page."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
#: These are copied to the top of the site: the style sheet, and the files that the README links to.
COPIED = (HERE / "manual.css", ROOT / "CITATION.cff", ROOT / "LICENSE")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Return the files of docs/, together with the home page and the copied files."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    # On the site, the home page stands beside the other pages, and not one folder above them.
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in COPIED:
        files.append(File.generated(config, path.name, abs_src_path=str(path)))
    return files
