import re

from tests.conftest import ROOT


def test_the_example_runs_and_reconstructs_well(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    exec(example, {})
    assert float(re.search(r"0\.\d+", capsys.readouterr().out)[0]) > 0.87


def test_the_example_of_gradients_runs():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "gradients.md").read_text("utf-8"), re.DOTALL)
    exec(example, names := {})
    assert 0 < names["fwhm"].grad.abs() < 0.1


def test_the_examples_of_whole_scanners_run():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "scanners.md").read_text("utf-8"), re.DOTALL):
        exec(code, names)
    pooled, osem = ((u - names["head"].pet).norm() for u in (names["result"].images[0], names["image"]))
    assert pooled < 0.8 * osem < 0.4 * names["head"].pet.norm()


def test_the_examples_of_methods_run():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "methods.md").read_text("utf-8"), re.DOTALL):
        exec(code, names)
    assert all(parameter.grad.any() for parameter in names["method"].parameters()) and not names["result"].warnings
