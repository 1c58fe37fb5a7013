import pathlib

import pytest
import torch
from torch.testing import assert_close

import jointrecon_torch as jr
from tests.learning.cases import case, model, network


def tune(module, cases=None, *validation, **keywords):
    return jr.tune(module, cases or case(0), *validation, **{"steps": 3, "progress": False} | keywords)


def score(module, subject):
    return subject.ssim(module(subject).images).sum().item()


def test_tuning_helps_an_unseen_case():
    module = model()
    before = score(module, case(2))
    course = tune(module, [case(0), case(1)], steps=6)
    assert score(module, case(2)) > before + 0.05
    assert max(course.training) == pytest.approx((score(module, case(0)) + score(module, case(1))) / 2)
    assert course._repr_png_().startswith(b"\x89PNG")


def test_the_validation_cases_choose_the_step():
    # Its truth is the noisy data, so it gets worse as the tuning learns to smooth.
    contrary = jr.Case(case(1).channels, [None, case(1).channels[1].data])
    module = model()
    course = tune(module, case(0), contrary)
    assert course.best_step < course.training.index(max(course.training))
    assert score(module, contrary) == pytest.approx(max(course.validation))


def test_resumes_after_an_interruption_to_the_same_result(tmp_path):
    def interrupt(course):
        if len(course.training) == 2:
            raise KeyboardInterrupt

    whole, cut, resumed = (model(knots=2, network=network()) for _ in range(3))
    expected = tune(whole, steps=4)
    with pytest.raises(KeyboardInterrupt):
        tune(cut, checkpoint=tmp_path / "state.pt", callback=interrupt)
    assert score(cut, case(0)) == pytest.approx(max(expected.training[:2]))
    seen = []
    assert tune(resumed, steps=4, checkpoint=tmp_path / "state.pt", callback=seen.append) == expected
    assert len(seen) == 4
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert [path.name for path in tmp_path.iterdir()] == ["state.pt"]


@pytest.mark.parametrize(
    ("module", "keywords", "message"),
    [
        (model(), {"cases": case(6)}, "other cases"),  # The same truth, with other noise.
        (model(0.4), {}, "other starting values"),
        (model(iterations=2), {}, "other settings"),
        (model(), {"learning_rate": 0.1}, "other learning rates"),
        (model(), {"steps": 1}, "already holds 2 steps"),
    ],
)
def test_refuses_the_checkpoint_of_another_problem(tmp_path, module, keywords, message):
    path = tmp_path / "state.pt"
    tune(model(), steps=2, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        tune(module, checkpoint=path, **keywords)
    assert path.read_bytes() == before


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


def test_refuses_damaged_newer_and_pickled_checkpoints(tmp_path):
    path = tmp_path / "state.pt"
    tune(model(), steps=1, checkpoint=path)
    whole, content = path.read_bytes(), torch.load(path, weights_only=True)
    for message, spoil in [
        ("damaged", lambda: path.write_bytes(whole[: len(whole) // 2])),
        ("damaged", lambda: path.write_bytes(whole.replace(b"pet", b"pit"))),
        ("damaged", lambda: torch.save(content | {"best": Touch(tmp_path / "ran")}, path)),
        ("has format 2", lambda: torch.save(content | {"version": 2}, path)),
    ]:
        spoil()
        with pytest.raises(ValueError, match=message):
            tune(model(), checkpoint=path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("option", [{"guard": True}, {"transfer": True}, {"polish": jr.Polish(2.0, 1)}])
def test_tunes_through_the_options_of_the_solver(option):
    course = tune(model(**{name: (value, None) for name, value in option.items()}), steps=2)
    assert course.best_step > 0


def test_a_callback_ends_the_tuning():
    assert len(tune(model(), callback=lambda course: len(course.training) == 2).training) == 2


def test_needs_something_to_learn():
    with pytest.raises(ValueError, match="not frozen"):
        tune(model(frozen=["alpha", "own_weight"]))
