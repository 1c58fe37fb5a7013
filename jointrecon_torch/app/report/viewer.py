"""The report's viewer: every slice of every image, with one image fading over another."""

import base64
import hashlib
import math
import zlib
from collections.abc import Mapping
from typing import Any

from markupsafe import Markup

from jointrecon_torch._core.pictures import levels_of, palette_of
from jointrecon_torch.app.report.pages import TEMPLATES
from jointrecon_torch.app.report.views import Panel, views_of
from jointrecon_torch.data.grids import Grid

_MOST_VOXELS = 2**24
"""In one image. Larger ones are thinned out, to keep the page to some tens of megabytes."""


def viewer_of(layers: Mapping[str, Panel], grid: Grid) -> dict[str, Any] | None:
    """What viewer.html needs, for panels by their labels. None if there is nothing to page through or to fade."""
    if len(grid.shape) == 1 or (len(grid.shape) == 2 and len(layers) == 1):
        return None
    step = math.ceil((math.prod(grid.shape) / _MOST_VOXELS) ** (1 / len(grid.shape)))
    kept, panels = (slice(None, None, step),) * len(grid.shape), list(layers.values())
    views = views_of(grid)
    under = next((i for i, panel in enumerate(panels) if panel.colours == "grey"), 0)
    others = [i for i in range(len(panels)) if i != under] or [under]
    over = next((i for i in others if panels[i].colours == "hot"), others[0])
    script = (TEMPLATES / "viewer.js").read_text("utf-8")
    return {
        "labels": list(layers),
        "under": under,
        "over": over,
        # A blend of two images in the same colours could be taken for a result.
        "fade": 50 * (panels[under].colours != panels[over].colours),
        "planes": [view.label.partition(",")[0] for view in views],
        "plane": max(range(len(views)), key=lambda i: views[i].of(panels[0].values).size),
        "step": step,
        "script": Markup(script),
        # The page's policy lets this script run, and no other.
        "digest": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "data": {
            "shape": [*panels[0].values[kept].shape, 1][:3],
            "step": step,
            "views": [{"rows": v.rows, "columns": v.columns, "aspect": float(v.aspect)} for v in views],
            "layers": [
                {
                    "limits": [float(limit) for limit in panel.limits],
                    "palette": palette_of(panel.colours).ravel().tolist(),
                    "levels": base64.b64encode(
                        zlib.compress(levels_of(panel.values[kept], *panel.limits).tobytes(), 3)
                    ).decode(),
                }
                for panel in panels
            ],
        },
    }
