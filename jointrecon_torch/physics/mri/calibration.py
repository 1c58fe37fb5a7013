"""The fully sampled centre of multi-coil k-space, from which sensitivities are calibrated."""

import math
from collections.abc import Sequence

from torch import Tensor

from jointrecon_torch._core.tensors import Shape, image_shape, last_axes, safe_divide, to_tensor
from jointrecon_torch.operators.conjugate_gradients import conjugate_gradients
from jointrecon_torch.operators.mri.fourier import centred_fft
from jointrecon_torch.operators.mri.noncartesian import NonCartesianMRI
from jointrecon_torch.operators.mri.trajectory import to_radians

_SMALLEST = 6
_MARGIN = 3
_GRIDDING_ITERATIONS = 20


def cartesian_centre(kspace: Tensor, mask: Tensor | None, limit: int) -> Tensor:
    """The fully sampled box around the centre of `kspace`, `(coils, *shape)`, up to `limit` samples wide."""
    shape = image_shape(kspace.shape[1:])
    _check_limit(limit)
    sampled = (kspace != 0).any(0) if mask is None else to_tensor(mask, "mask") != 0
    if sampled.shape != shape:
        raise ValueError(f"kspace is (coils, *{shape}), but the mask has the shape {tuple(sampled.shape)}.")
    box = [slice(n // 2, n // 2 + 1) for n in shape]
    for _ in range(limit):
        for axis, n in enumerate(shape):
            for before, after in ((1, 0), (0, 1)):
                wider = slice(max(box[axis].start - before, 0), min(box[axis].stop + after, n))
                if wider.stop - wider.start <= limit and sampled[*box[:axis], wider, *box[axis + 1 :]].all():
                    box[axis] = wider
    centre = kspace[:, *box]
    if any(size < min(_SMALLEST, n) for size, n in zip(centre.shape[1:], shape, strict=True)):
        raise ValueError(
            f"The fully sampled centre of k-space is {tuple(centre.shape[1:])}, but calibration needs "
            f"{_SMALLEST} samples along each axis. Include the calibration lines, or give the sensitivities."
        )
    # An off-centre box is fine for calibration, but would give the maps a phase ramp unless it is trimmed.
    reach = [min(n // 2 - part.start, part.stop - n // 2) for part, n in zip(box, shape, strict=True)]
    return kspace[
        :,
        *(slice(n // 2 - r, min(n // 2 + r + 1, part.stop)) for n, r, part in zip(shape, reach, box, strict=True)),
    ]


def gridded_centre(data: Tensor, trajectory: Tensor, shape: Shape, units: str, limit: int) -> Tensor:
    """The Cartesian centre of k-space, `limit` samples wide, fitted to the samples `data` in and near it."""
    _check_limit(limit)
    radians = to_radians(trajectory, shape, units).to(data.device, data.real.dtype)
    if data.shape[1:] != radians.shape[:-1]:
        raise ValueError(
            f"The trajectory needs data of the shape (coils, *{tuple(radians.shape[:-1])}), not {tuple(data.shape)}."
        )
    # The fit is poor at the edge of its grid, so the grid is wider than what is kept.
    coarse = [min(n, limit + 2 * _MARGIN) for n in shape]
    radians = radians * radians.new_tensor(shape) / radians.new_tensor(coarse)
    near = (radians.abs() <= 1.001 * math.pi).all(-1)
    if not near.any():
        raise ValueError("The trajectory misses the centre of k-space, so it cannot calibrate the coils.")
    images = _least_squares(NonCartesianMRI(radians[near], coarse, "radians"), data.detach()[:, near])
    return centred_fft(images, last_axes(len(shape)))[:, *_central(coarse, limit)]


def _check_limit(limit: int) -> None:
    if limit < _SMALLEST:
        raise ValueError(f"calibration must be at least {_SMALLEST} samples, not {limit}.")


def _central(shape: Sequence[int], size: int) -> list[slice]:
    return [slice(max(n // 2 - size // 2, 0), n // 2 + (size + 1) // 2) for n in shape]


def _least_squares(operator: NonCartesianMRI, data: Tensor) -> Tensor:
    """Conjugate gradients on the density-weighted normal equations, for all coils as one problem."""
    weights = operator.sample_weights()
    right = operator.adjoint(weights * data * safe_divide(1, data.abs().max()))
    return conjugate_gradients(
        lambda images: operator.adjoint(weights * operator(images)), right, _GRIDDING_ITERATIONS, right.ndim
    )
