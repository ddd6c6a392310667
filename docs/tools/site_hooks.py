"""MkDocs hooks: the README is the home page, and formulas become MathML as the site is built.

Pages write formulas as git hosts do, in ```math blocks and inline as $`x`$. MathML needs no script
and no network, so the site also works from a folder.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

INLINE = re.compile(r"\$<code>(.+?)</code>\$", re.DOTALL)


def mathml(latex: str, display: str) -> str:
    markup = convert(latex, display=display)
    # The converter passes on a command that it does not know as text.
    if unknown := re.search(r"\\[a-zA-Z]+", markup):
        raise ValueError(f"{unknown[0]} cannot be rendered, in {latex}")
    return markup


def formula(source: str, *_: object, **__: object) -> str:
    return f'<div class="formula">{html.escape(source)}</div>'


def on_config(config: MkDocsConfig) -> None:
    fences = config.mdx_configs.setdefault("pymdownx.superfences", {})
    fences["custom_fences"] = [{"name": "math", "class": "formula", "format": formula}]


def on_files(files: Files, config: MkDocsConfig) -> None:
    readme = Path(config.config_file_path).with_name("README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))


def on_page_markdown(markdown: str, **_: object) -> str:
    return markdown.replace("](../README.md", "](index.md")


def on_page_content(content: str, **_: object) -> str:
    content = INLINE.sub(lambda found: mathml(html.unescape(found[1]), "inline"), content)
    return re.sub(
        r'(?<=<div class="formula">)[^<]+',
        lambda found: mathml(html.unescape(found[0]), "block"),
        content,
    )
