"""For MkDocs: the README becomes the first page, and each linked source file gets one."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
_TO_SOURCE = re.compile(r"\]\(\.\./([^)]+)\)")


def _readme():
    """With its links as they would be from the docs."""
    return re.sub(r"\]\((?!http|#)", "](../", (ROOT / "README.md").read_text()).replace(
        "](../docs/", "]("
    )


def _listing(path):
    text = path.read_text()
    return f"## {path.name}\n\n" + (text if path.suffix == ".md" else f"```python\n{text}```")


def on_files(files, config):
    files.append(File.generated(config, "index.md", content=_readme()))
    pages = files.documentation_pages()
    for name in {name for page in pages for name in _TO_SOURCE.findall(page.content_string)}:
        paths = sorted((ROOT / name).glob("*.[pm][yd]")) or [ROOT / name]
        content = "\n\n".join([f"# {name}", *map(_listing, paths)])
        files.append(File.generated(config, f"source/{name}.md", content=content))
    return files


def on_page_markdown(markdown, **_):
    return _TO_SOURCE.sub(r"](source/\1.md)", markdown)
