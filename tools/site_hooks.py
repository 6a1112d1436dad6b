"""MkDocs hooks. They add the README, the notebooks and the reference to the site, and render its mathematics.

Links in the sources are written for the repository, and are translated here to the site's paths.
"""

import base64
import html
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import site_reference
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    contents: dict[str, str | bytes] = {"index.md": readme.replace("](docs/", "]("), **site_reference.pages()}
    for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
        contents |= _notebook_files(notebook)
    for path, content in contents.items():
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri in ("api.md", "guides/extending.md"):
        markdown = site_reference.with_links(markdown)
    # In the repository, notebooks/ lies beside docs/. In the site it lies inside.
    return re.sub(r"\]\((?:\.\./)?((?:\.\./)*notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Replace each formula by MathML, which a browser draws with no script and no network."""

    def as_mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _FORMULA.sub(as_mathml, content)


def _notebook_files(path: Path) -> dict[str, str | bytes]:
    """A notebook's page, with its saved outputs, and the pictures that the page shows."""
    pictures: dict[str, str | bytes] = {}

    def blocks(cell: dict[str, Any]) -> Iterator[str]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield source.replace("](../docs/", "](../")
            return
        yield f"```python\n{source}\n```"
        for output in cell["outputs"]:
            data = output.get("data", {"text/plain": output.get("text")})
            if "image/png" in data:
                name = f"{path.stem}-{len(pictures)}.png"
                pictures[f"notebooks/{name}"] = base64.b64decode(data["image/png"])
                yield f"![The plot that the code above draws]({name})"
            elif "text/html" in data:
                yield "".join(data["text/html"])
            else:
                yield f"```text\n{''.join(data['text/plain']).rstrip()}\n```"

    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    page = "\n\n".join(block for cell in cells for block in blocks(cell))
    page += f'\n\nThis page is `notebooks/{path.name}`. To run it, first `pip install ".[notebooks]"`.\n'
    return {f"notebooks/{path.stem}.md": page, **pictures}
