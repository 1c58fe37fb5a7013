import re

from tests.conftest import ROOT


def test_the_example_runs_and_reconstructs_well(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    exec(example, {})
    assert float(re.search(r"0\.\d+", capsys.readouterr().out)[0]) > 0.87
