"""MkDocs hooks. The README becomes the first page, and a link to a file outside docs/ gets a page that shows it."""

import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+?)/?\)")


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    readme = re.sub(r"\]\((?!http|#)", "](../", readme).replace("](../docs/", "](").replace('src="docs/', 'src="')
    files.append(File.generated(config, "index.md", content=readme))
    linked = {path for page in files.documentation_pages() for path in OUTSIDE.findall(page.content_string)}
    for path in sorted(linked):
        if (ROOT / path).exists():  # MkDocs reports the link otherwise
            page = File.generated(config, f"source/{path}.md", content=show(path), inclusion=InclusionLevel.NOT_IN_NAV)
            files.append(page)
    return files


def on_page_markdown(markdown, **_):
    return OUTSIDE.sub(r"](source/\1.md)", markdown)


def show(name):
    path = ROOT / name
    if path.is_dir():
        text = "\n".join(sorted(entry.name for entry in path.iterdir() if entry.name != "__pycache__"))
    else:
        text = path.read_text(encoding="utf-8")
    return f"# {name}\n\n````{path.suffix.lstrip('.')}\n{text}\n````\n"
