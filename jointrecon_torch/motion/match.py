"""Finds the motion under which a blurred image is best explained as a function of a sharp one's intensities.

The sharp image is split into a few classes of intensity, which are blurred like the other image. What a regression on
them leaves unexplained is the cost. That is the correlation ratio (Roche et al., 1998) with a model of partial volumes.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from jointrecon_torch._core.tensors import typical_level
from jointrecon_torch.motion.rigid import Motion
from jointrecon_torch.operators.blur import gaussian_blur
from jointrecon_torch.operators.rigid import rotation_matrix

_CLASSES = 7
"""Air, bone, fluid, two tissues of the brain, and two brighter ones."""

_LEVELS = ((1.2, None), (0.5, 2.0), (0.0, 0.8))
"""In reaches: a blur of both images, and the width beyond which their variation is removed. The first level sees the
outline. The last sees only detail, and so neither a bias field nor a tracer's slow changes."""

_OWN_BLURS = (0.0, 0.15, 0.3, 0.45)
"""In reaches. The one that fits best is taken for the blurred image's resolution."""

_VOXELS_PER_REACH = {2: (2.0, 4.0, 4.0), 3: (1.2, 1.7, 3.0)}
"""Finer grids are binned to about this at each level. A volume has voxels enough to make do with coarser ones."""

_AIR, _MARGIN = 0.2, 3.0
"""Air is below this share of the typical level. This many reaches of it are kept around the object."""

_PLAINLY = 0.02
"""A difference in the share that is explained which rounding and the search do not make."""

_FAR = 0.2
"""Of the grid. A longer shift has to be plainly better: a slab, whose slices are alike, can slide out of it."""

_STEPS = 20


def matched(blurred: Tensor, sharp: Tensor, spacing: Sequence[float], reach: float) -> tuple[Motion, float]:
    """The motion of the object in `blurred` against that in `sharp`, and the share of its shapes that those explain.

    Both images are real, and `reach` is in mm. The share is that of the middle level.
    """
    motion, explained = Motion.none(sharp), []
    # Scans that were not made together can lie further apart than the first level sees.
    starts = [motion, motion._replace(shift=_centroid(blurred, spacing) - _centroid(sharp, spacing))]
    box = _box_around(blurred, spacing, reach, starts[1].shift.tolist())
    extent = motion.shift.new_tensor([size * step for size, step in zip(sharp.shape, spacing, strict=True)])
    for (width, limit), density in zip(_LEVELS, _VOXELS_PER_REACH[sharp.ndim], strict=True):
        level = _Level(blurred, sharp, box, spacing, reach / density, width * reach, limit and limit * reach)
        bases = [level.basis(own * reach) for own in (_OWN_BLURS if width == 0 else _OWN_BLURS[2:3])]
        basis = min(bases, key=lambda basis: float(level.cost(starts[0], basis)))
        found = [level.improved(start, basis, reach) for start in starts]
        cost, best = min(((level.cost(own, basis), own) for own in found), key=lambda pair: float(pair[0]))
        slid = (best.shift.abs() > _FAR * extent).any()
        # The outline can mislead, as it does if the sharp image covers only a part of the object.
        if limit and (slid or level.cost(motion, basis) < cost - _PLAINLY):
            near = level.improved(motion, basis, reach)
            if (near_cost := level.cost(near, basis)) < cost + _PLAINLY:
                cost, best = near_cost, near
        starts = [best]
        explained.append(1 - float(cost))
    return starts[0], explained[1]


def _box_around(image: Tensor, spacing: Sequence[float], reach: float, shift: Sequence[float]) -> list[range]:
    """The voxels that hold the object, before and after that `shift`. Most of a scanner's field of view is air."""
    coarse = gaussian_blur(image, [reach / step for step in spacing])
    inside, box = (coarse >= _AIR * typical_level(coarse)).nonzero(), []
    for indices, size, step, moved in zip(inside.T, image.shape, spacing, shift, strict=True):
        margin = math.ceil((_MARGIN * reach + abs(moved)) / step)
        box.append(range(max(int(indices.min()) - margin, 0), min(int(indices.max()) + margin + 1, size)))
    return box


def _centroid(image: Tensor, spacing: Sequence[float]) -> Tensor:
    mass = image.double().clamp(min=0)
    profiles = (mass.movedim(axis, 0).flatten(1).sum(1) for axis in range(mass.ndim))
    means = [p @ torch.arange(len(p), dtype=p.dtype, device=p.device) / p.sum() for p in profiles]
    return torch.stack(means).nan_to_num() * mass.new_tensor(spacing)


class _Level:
    """Both images within the `region`, in voxels of about `voxel` mm, and in the band from `width` to `limit`."""

    def __init__(
        self,
        blurred: Tensor,
        sharp: Tensor,
        region: Sequence[range],
        spacing: Sequence[float],
        voxel: float,
        width: float,
        limit: float | None,
    ) -> None:
        factors = [min(max(int(voxel / step), 1), len(part)) for step, part in zip(spacing, region, strict=True)]
        pool = functional.avg_pool2d if sharp.ndim == 2 else functional.avg_pool3d
        # What does not fill a bin is cut off evenly. `centre` is that of the rest, in mm from the grid's.
        left = [len(part) % factor for part, factor in zip(region, factors, strict=True)]
        box = tuple(slice(part.start + n // 2, part.stop - (n + 1) // 2) for n, part in zip(left, region, strict=True))
        middles = [(part.start + part.stop - size) / 2 for part, size in zip(box, sharp.shape, strict=True)]
        self.centre = sharp.new_tensor(
            [m * step for m, step in zip(middles, spacing, strict=True)], dtype=torch.float64
        )
        self.spacing = [step * factor for step, factor in zip(spacing, factors, strict=True)]
        self.width, self.limit = width, limit

        low, high = sharp.min(), sharp.flatten().kthvalue(math.ceil(0.998 * sharp.numel())).values
        place = ((_CLASSES - 1) * (sharp - low) / (high - low)).nan_to_num().clamp(0, _CLASSES - 1)[box][None]
        self.classes = torch.cat([pool((1 - (place - k).abs()).clamp(min=0), factors) for k in range(1, _CLASSES)])
        self.image = self._band(pool(blurred[box][None] / blurred.abs().max(), factors)[0], 0.0)

    def _blur(self, images: Tensor, width: float) -> Tensor:
        """Without darkening the border, which would tie both images to the grid."""
        widths = [width / step for step in self.spacing]
        return gaussian_blur(images, widths) / gaussian_blur(torch.ones_like(self.classes[0]), widths)

    def _band(self, images: Tensor, extra: float) -> Tensor:
        images = self._blur(images, math.hypot(self.width, extra))
        return images if self.limit is None else images - self._blur(images, self.limit)

    def basis(self, own_blur: float) -> Tensor:
        """Orthonormal columns that span the blurred classes."""
        columns = self._band(self.classes, own_blur).flatten(1).T
        vectors, sizes, _ = torch.linalg.svd(columns - columns.mean(0), full_matrices=False)
        return vectors * (sizes > 1e-4 * sizes[0])

    def cost(self, motion: Motion, basis: Tensor) -> Tensor:
        """The share of the variance that the classes leave unexplained."""
        shift = motion.shift + rotation_matrix(motion.angles) @ self.centre - self.centre
        values = motion._replace(shift=shift).undone(self.image, self.spacing).flatten()
        values = values - values.mean()
        return (1 - (values @ basis).double().square().sum() / values.double().square().sum()).nan_to_num(1)

    def improved(self, start: Motion, basis: Tensor, reach: float) -> Motion:
        from scipy.optimize import minimize

        # One unit moves the object's rim by about one reach.
        units = torch.cat([torch.full_like(start.shift, reach), torch.full_like(start.angles, 7.0)])

        @torch.enable_grad()
        def objective(numbers: Sequence[float]) -> tuple[float, list[float]]:
            variable = units.new_tensor(numbers).requires_grad_()
            cost = self.cost(start.with_numbers(start.numbers() + units * variable), basis)
            return float(cost.detach()), torch.autograd.grad(cost, variable)[0].nan_to_num().tolist()

        options = {"maxfun": _STEPS, "ftol": 1e-6}
        found = minimize(
            objective, [0.0] * len(units), jac=True, method="L-BFGS-B", bounds=[(-4, 4)] * len(units), options=options
        )
        return start.with_numbers(start.numbers() + units * units.new_tensor(found.x))
