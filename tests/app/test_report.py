import base64
import io
import signal
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from PIL import Image

import jointrecon_torch as jr
from jointrecon_torch._core.pictures import images_png, png_uri
from jointrecon_torch.app.commands import run
from jointrecon_torch.app.report.charts import line_chart
from jointrecon_torch.app.report.views import views_of
from jointrecon_torch.data.grids import Grid
from tests.app.cases import QUICK, SCANNER, command, images, metrics, phantom_config, write


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


@pytest.mark.parametrize(("shape", "pictures"), [((30,), 0), ((12, 13), 5), ((4, 12, 13), 13)])
def test_the_page_is_self_contained_and_names_stay_text(tmp_path, shape, pictures):
    name, title = '"><img src=x> {{ 7 }}', "</title><script>alert(1)</script>"
    table = {"type": "image", "data": "u.npy", "truth": "u.npy", "alpha": 1, "lesions": {"<script>": "u.npy"}}
    config = write(tmp_path, {**QUICK, "title": title, "channels": {name: table}}, u=torch.rand(shape))
    assert command("run", config, "--out", tmp_path / "out") == 0
    page = Page((tmp_path / "out" / "report.html").read_text("utf-8"))
    assert name in page.text and title in page.text and list(images(tmp_path / "out")) == [name]
    assert len(page.all("script")) == 2 * (len(shape) > 1)  # The viewer and its data.
    assert not any("src" in script for script in page.all("script")) and not page.all("link") and page.all("polyline")
    assert [image["src"][:15] for image in page.all("img")] == ["data:image/png;"] * pictures


@pytest.mark.parametrize("kind", ["pet", "image"])
@pytest.mark.parametrize("voxel", [(7, 15), (2, 7, 15)])
def test_a_lesion_that_the_result_lacks_is_listed_and_ringed(tmp_path, kind, voxel):
    shape = (7, 24, 24)[-len(voxel) :]
    truth, grid = torch.full(shape, 10.0), {"shape": shape, "voxel_size": 6.0}
    truth[voxel] = 150
    if kind == "pet":
        scanner = jr.ParallelScanner(**{key: value for key, value in SCANNER.items() if key != "kind"})
        table, data = {"scanner": SCANNER}, torch.poisson(jr.PETProjector(scanner, shape, 6.0)(truth))
    else:
        table, data = {"fwhm": 9.0, **grid}, jr.GaussianBlur(shape, 9.0, 6.0)(truth) + torch.randn(shape)
    channels = {"scan": {"type": kind, "data": "f.npy", "alpha": 0.005, **table}}
    config = write(tmp_path, {"method": "tv", "iterations": 8, "grid": grid, "channels": channels}, f=data)
    assert command("run", config, "--out", tmp_path / "out") == 0

    check = metrics(tmp_path / "out")["channels"]["scan"]["check"]
    first = check["findings"][0]
    assert first["voxel"] == list(voxel) and first["position"][-2:] == [-27, 21]
    assert first["z"] > check["z_threshold"] and first["yardstick"] > first["result"]
    page = Page((tmp_path / "out" / "report.html").read_text("utf-8"))
    assert "too low" in page.text and (kind == "image" or f"{check['mlem_fwhm']:.1f} mm" in page.text)
    assert {"class": "ring", "style": "top: 31.25%; left: 64.58%"} in page.all("span")


@pytest.mark.parametrize("mishap", [lambda *_: signal.raise_signal(signal.SIGTERM), lambda *_: 1 / 0])
def test_a_signal_or_a_fault_in_the_check_costs_only_the_check(tmp_path, monkeypatch, mishap):
    monkeypatch.setattr(run, "checks_of", mishap)
    assert command("run", write(tmp_path, phantom_config()), "--out", tmp_path / "out") == 0
    saved = metrics(tmp_path / "out")
    assert saved["status"] != "interrupted" and "check" not in saved["channels"]["pet"]
    assert "checked against their data" in saved["warnings"][-1]
    assert "not checked" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_views_lie_the_same_however_the_volume_is_stored():
    volume, turned = (
        np.arange(105).reshape(3, 5, 7),
        np.array([[0, -1, 0, 0], [0, 0, 1, 0], [2, 0, 0, 0], [0, 0, 0, 1]]),
    )
    upright = views_of(Grid.of(volume.shape, None, np.diag([1, 1, 2, 1])))
    stored = volume.transpose(2, 0, 1)[:, ::-1]
    for first, second in zip(upright, views_of(Grid.of(stored.shape, None, turned)), strict=True):
        np.testing.assert_array_equal(first.of(volume), second.of(stored))
        assert (first.label, first.aspect) == (second.label, second.aspect)
    assert upright[0].label == "axial, plane 3"
    assert upright[0].of(volume)[0, 0] == volume[-1, -1, 3]  # The right front is at the top left.


def test_a_picture_holds_its_values():
    uri = png_uri(np.array([[-1, 0, 1], [2, 3, np.nan]]), 0, 2)
    picture = Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))).convert("L")
    assert np.asarray(picture).tolist() == [[0, 0, 128], [255, 255, 0]]


def test_charts_leave_out_what_cannot_be_drawn():
    lines = Page(line_chart({"a": (range(5), [100, None, 0, np.inf, 1])}, log=True)).all("polyline")
    assert [line["points"].split() for line in lines] == [["56.0,10.0", "348.0,170.0"]]
    assert line_chart({"a": ([1], [0])}, log=True) == line_chart({"a": ([], [])}) == ""
    assert "nan" not in line_chart({"flat": ([1], [0])})


@pytest.mark.parametrize(("shape", "ndim", "height"), [((9,), 1, 260), ((6, 5, 4), 2, 1360), ((6, 5, 4), 3, 340)])
def test_notebook_pictures(shape, ndim, height):
    png = images_png([torch.zeros(shape), torch.randn(shape, dtype=torch.cfloat)], ["$\\a$", "b"], ndim)
    assert Image.open(io.BytesIO(png)).size == (800, height)
