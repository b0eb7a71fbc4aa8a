"""Makes the links of the plain Markdown pages work in the site that MkDocs builds.

MkDocs sees only docs/. These hooks add the README as the home page, and add a page under source/ for each
file or folder of the repository that the manual links to.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+(?=[)#])")  # the path in a relative link


def on_files(files, config):
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text("utf-8")))
    linked = {
        _target(link, page)
        for page in files.documentation_pages()
        for link in LINK.findall(page.content_string)
    }
    for path in sorted(linked):
        # A link to a missing file gets no page, so MkDocs reports it.
        if _site_path(path).startswith("source/") and (ROOT / path).exists():
            files.append(File.generated(config, _site_path(path), content=_listing(path)))
    return files


def on_page_markdown(markdown, page, config, files):
    if page.file.src_uri.startswith("source/"):
        return markdown
    folder = posixpath.dirname(page.file.src_uri) or "."
    return LINK.sub(lambda link: posixpath.relpath(_site_path(_target(link[0], page.file)), folder), markdown)


def _target(link, page):
    """Where a link leads, as a path in the repository."""
    folder = "" if page.src_uri == "index.md" else posixpath.dirname(f"docs/{page.src_uri}")
    return posixpath.normpath(posixpath.join(folder, link))


def _site_path(path):
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else f"source/{path.lstrip('.')}.md"


def _listing(path):
    """A page with a file's text, or with the names in a folder."""
    source = ROOT / path
    if source.is_dir():
        names = sorted(child.name for child in source.iterdir() if child.name != "__pycache__")
        return f"# {path}/\n\n" + "".join(f"- `{name}`\n" for name in names)
    return f"# {path}\n\n````{source.suffix.lstrip('.')}\n{source.read_text('utf-8')}````\n"
