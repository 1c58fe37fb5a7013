"""Executes the notebooks, and writes a page with a picture of each. One runs again when it or the package changes."""

import base64
import logging
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from jointrecon_torch._core.cache import digest
from jointrecon_torch.app.provenance import code_digest


def _executed(source, target):
    key = digest(source.read_bytes(), code_digest())
    if target.exists() and (notebook := nbformat.read(target, 4)).metadata.get("made_from") == key:
        return notebook
    print(f"Executing {source.name}", flush=True)
    notebook = nbformat.read(source, 4)
    quiet = {"log": logging.getLogger(__name__), "extra_arguments": ["--log-level=ERROR"], "store_widget_state": False}
    NotebookClient(notebook, timeout=None, resources={"metadata": {"path": target.parent}}, **quiet).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Progress bars are widgets, which a page cannot show.
        cell.outputs = [out for out in cell.outputs if not any("widget" in kind for kind in out.get("data", ()))]
    notebook.metadata["made_from"] = key
    nbformat.write(notebook, target)
    return notebook


def _write(app):
    (folder := Path(app.srcdir) / "gallery").mkdir(exist_ok=True)
    parts, sources = ["# Gallery\n\nThese are the notebooks in `notebooks/`. None needs any data.\n"], []
    for source in sorted(Path(app.srcdir).with_name("notebooks").glob("*.ipynb")):
        notebook = _executed(source, folder / source.name)
        shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
        picture = next(data["image/png"] for data in reversed(shown) if "image/png" in data)
        (folder / f"{source.stem}.png").write_bytes(base64.b64decode(picture))
        title, summary, *_ = notebook.cells[0].source.removeprefix("# ").split("\n\n")
        parts.append(f"**[{title}]({source.name}).** {summary}\n\n[![{title}]({source.stem}.png)]({source.name})\n")
        sources.append(source.stem)
    parts.append("```{toctree}\n:hidden:\n\n" + "\n".join(sources) + "\n```\n")
    (folder / "index.md").write_text("\n".join(parts), encoding="utf-8")


def setup(app):
    app.connect("builder-inited", _write)
