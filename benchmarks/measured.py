"""The automatic run on measured scans, and its error bars.

    python benchmarks/measured.py [nema mri errors]

The first two need the public data, in $JOINTRECON_DATA. `mri` takes BART too, if it is installed.
"""

import logging
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import torch
from common import CONFIGS, DATA

import jointrecon_torch as jr
from jointrecon_torch.app import load


def nema():
    experiment = load(CONFIGS / "data" / "nema.toml", DATA / "measured" / "nema")
    labels, result = (
        torch.from_numpy(nibabel.load(experiment.files.folder / "labels.nii.gz").get_fdata()),
        experiment.run(),
    )
    for name, image in (("input", experiment.inputs[0].values), ("automatic", result.images[0])):
        means = torch.stack([image[labels == label].mean() for label in range(1, 8)])
        print(
            f"{name}: spheres {(means[:6] / means[0]).numpy().round(2)}, background noise "
            f"{image[labels == 7].std() / means[6]:.1%}, peak {image.max() / means[0]:.2f}"
        )
    print(f"warnings: {result.warnings}", flush=True)


def sampled(kspace, lines, coils=None):
    mask = torch.zeros(kspace.shape[-2:])
    mask[lines] = 1
    return jr.Channel(jr.CartesianMRI(mask, coils), jr.Gaussian(mask * kspace))


def drawn_lines(count, share, seed):
    far = abs(np.arange(count) - count // 2)
    chance = (1 - far / (count / 2 + 1)) ** 2 * (outer := far > 0.04 * count)
    extra = np.random.default_rng(seed).choice(count, int(share * count) - (~outer).sum(), False, chance / chance.sum())
    return np.r_[np.flatnonzero(~outer), extra]


def mri_cases():
    """Each with its channels, of which the first is scored, the reference's magnitude, and the region."""
    scan = {key: torch.from_numpy(value) for key, value in np.load(DATA / "measured" / "echoes.npz").items()}
    truth = jr.plain_reconstruction(sampled(scan["late"], slice(None))).abs()
    yield "echoes", [sampled(scan["late"], scan["lines"]), sampled(scan["early"], slice(None))], truth, scan["roi"]

    # A patient's images, on a slice that had no part in choosing the constants. Phases, coils and noise are simulated.
    shape, images = (176, 216), {}
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, size) for size in shape), indexing="ij")
    for index, name in enumerate(("t2", "t1", "flair")):
        volume = torch.from_numpy(nibabel.load(DATA / "multicontrast" / f"{name}.nii.gz").get_fdata()).float().clamp(0)
        images[name] = torch.polar(
            volume[3:-3, 1:-1, 3] / volume.quantile(0.99), (index - 0.7) * x + y**2 + index * x * y
        )
    angles = torch.arange(6.0).view(-1, 1, 1) * torch.pi / 3
    coils = (-((y - 1.2 * angles.cos()) ** 2) - (x - 1.2 * angles.sin()) ** 2 + 1j * (angles + y * angles.sin())).exp()
    coils = coils / coils.norm(dim=0)

    def scanned(image, share=1.0, seed=0, coils=None):
        kspace = jr.CartesianMRI(torch.ones(shape), coils)(image)
        lines = drawn_lines(shape[0], share, seed) if share < 1 else slice(None)
        return sampled(kspace + 0.015 * torch.randn_like(kspace), lines, coils)

    t2, t1, flair = images.values()
    scored = t2.abs(), t1.abs() > 0.05
    yield "T2 beside T1", [scanned(t2, 0.25), scanned(t1)], *scored
    yield "the same, 6 coils", [scanned(t2, 0.17, coils=coils), scanned(t1, coils=coils)], *scored
    yield "three undersampled", [scanned(u, 0.25, seed) for seed, u in enumerate((t2, t1, flair))], *scored
    yield "beside a mirrored T1", [scanned(t2, 0.25), scanned(t1.flip(1))], *scored


def pics(channels, regulariser, weight, *options):
    """BART's image of the first channel. The contrasts lie along its axis 5."""
    with tempfile.TemporaryDirectory() as folder:
        coils = channels[0].operator.coils
        coils = torch.ones(1, *channels[0].shape) if coils is None else coils
        kspace = torch.stack([c.data.reshape(coils.shape) / c.data.abs().max() * 30 for c in channels])
        for name, array in (
            ("k", kspace.permute(2, 3, 1, 0)[:, :, None, :, None]),
            ("s", coils.permute(1, 2, 0)[:, :, None]),
        ):
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
            array.numpy().astype("c8").ravel("F").tofile(Path(folder, f"{name}.cfl"))
        command = ["bart", "pics", "-w", "1", "-i", "200", *options, "-R", f"{regulariser}:{weight}", "k", "s", "u"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        image = np.fromfile(Path(folder, "u.cfl"), "c8").reshape((*channels[0].shape, -1), order="F")[..., 0]
    return torch.from_numpy(image.copy()) * channels[0].data.abs().max() / 30


def best(error, start):
    """The least error on a ladder of factors of 3, which is followed until it rises."""
    errors = {0: error(start)}
    for way in (1, -1):
        step = 0
        while abs(step) < 6 and errors[step] == min(errors.values()):
            errors[step + way], step = error(start * 3.0 ** (step + way)), step + way
    return min(errors.values())


def compared(channels, truth, region):
    def error(image):
        return float((image.abs() - truth)[region].norm() / truth[region].norm())

    first, alpha = channels[0], 100 / float(truth[region].mean())
    guides = [jr.reconstruct(channel).images[0].abs() for channel in channels[1:]]
    yield "zero filling", error(first.operator.H(first.data))
    yield "alone", error(jr.reconstruct(first).images[0])
    yield "automatic", error(jr.reconstruct(channels).images[0])
    yield "TV", best(lambda a: error(jr.baselines.tv(first, alpha=a).images[0]), alpha)
    yield (
        "directional TV",
        best(lambda a: error(jr.baselines.directional_tv(first, alpha=a, priors=guides[:1]).images[0]), alpha),
    )
    if shutil.which("bart"):
        yield "BART wavelets", best(lambda w: error(pics(channels[:1], "W:3:0", w)), 0.005)
        yield "BART low rank", best(lambda w: error(pics(channels, "L:3:3", w, "-b", "4")), 0.001)


def mri():
    """The others' weights are tuned against the reference, for each case."""
    for name, *case in mri_cases():
        print(f"{name}:", ", ".join(f"{label} {value:.3f}" for label, value in compared(*case)), flush=True)


def errors():
    """The stated standard errors of 12 regions' means, over their spread in 30 scans."""
    head = jr.simulation.lifelike_phantom((64, 64), 3.5, seed=4)
    pet, _ = jr.simulation.lifelike_scan(head, scanner=jr.ParallelScanner(64, 65, 3.5), trues=4e5)
    rows, columns = torch.meshgrid(torch.arange(64), torch.arange(64), indexing="ij")
    labels = 1 + (head.pet > 5) + 2 * (columns >= 32) + 4 * (rows >= 26) + 4 * (rows >= 38)
    masks = torch.stack([(labels == label) & (head.pet > 2) for label in range(1, 13)]).float()
    blur, filtered = (jr.GaussianBlur((64, 64), fwhm, 3.5) for fwhm in (8.0, 6.0))

    def counts():
        return replace(
            pet, fidelity=jr.Poisson(torch.poisson(pet.fidelity.mean(pet.operator(head.pet))), pet.fidelity.background)
        )

    def image():
        return jr.Channel(
            blur, jr.Gaussian(blur(head.pet) + 0.7 * blur(head.pet).sqrt() * filtered(torch.randn(64, 64))), True
        )

    def spread(images):
        return (torch.einsum("nij,rij->nr", images, masks) / masks.sum((1, 2))).std(0)

    for scan in (counts, image):
        found = spread(torch.stack([jr.reconstruct(scan(), priors=[head.mri]).images[0] for _ in range(30)]))
        ratios = [float((spread(jr.bootstrap(scan(), priors=[head.mri])[0]) / found).median()) for _ in range(2)]
        print(
            f"{scan.__name__}: the median ratio is {ratios[0]:.2f} for one scan, and {ratios[1]:.2f} for another",
            flush=True,
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (nema, mri, errors)}
    for name in sys.argv[1:] or parts:
        torch.manual_seed(0)
        parts[name]()
