"""A mkdocs hook that shows each script in docs/tutorials as a page, with its picture."""

import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

CELL = re.compile(r"^# %%(.*)\n", re.MULTILINE)
SCRIPT_LINK = re.compile(r"(\]\(tutorials/\w+)\.py\)")


def _page(script):
    pieces, parts = CELL.split(script.read_text(encoding="utf-8")), []
    for kind, cell in zip(pieces[1::2], pieces[2::2]):
        if "[markdown]" in kind:
            parts.append(re.sub(r"^# ?", "", cell.strip(), flags=re.MULTILINE))
        else:
            parts.append(f"```python\n{cell.strip()}\n```")
    # The picture follows the statement of the problem.
    parts.insert(1, f"![The figure that this script draws]({script.stem}.png)")
    parts.append(f"Download [the script]({script.name}), or see the [gallery](../gallery.md).")
    return "\n\n".join(parts)


def on_files(files, config):
    for file in [x for x in files if x.src_uri.startswith("tools/")]:
        files.remove(file)
    for script in sorted(Path(config.docs_dir, "tutorials").glob("*.py")):
        name, text = f"tutorials/{script.stem}.md", _page(script)
        files.append(
            File.generated(config, name, content=text, inclusion=InclusionLevel.NOT_IN_NAV)
        )
    return files


def on_page_markdown(markdown, **_):
    """On a git host a link leads to the script, and here to its page."""
    return SCRIPT_LINK.sub(r"\1.md)", markdown)
