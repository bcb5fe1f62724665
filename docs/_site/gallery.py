"""In the repository the gallery links to each script. The site shows it there, folded."""

import re

from sphinx.application import Sphinx

_SOURCE = re.compile(r"\[(`[^`]+`)\]\((\.\./[^)]+\.(py|toml))\)")
_FOLDED = """

<details><summary>Show {name}</summary>

```{{literalinclude}} {path}
:language: {language}
```

</details>"""


def _with_sources(paragraph: str) -> str:
    folded = [
        _FOLDED.format(name=name.strip("`"), path=path, language=suffix)
        for name, path, suffix in _SOURCE.findall(paragraph)
    ]
    return _SOURCE.sub(r"\1", paragraph) + "".join(folded)


def _show_sources(app: Sphinx, docname: str, source: list[str]) -> None:
    if docname == "gallery":
        source[0] = "\n\n".join(map(_with_sources, source[0].split("\n\n")))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _show_sources)
