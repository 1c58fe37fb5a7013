"""Draws the README's picture from the demo: python examples/readme_picture.py docs/phantom.png"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import jointrecon_torch as jr
from jointrecon_torch.app import load

demo = load(Path(__file__).parents[1] / "configs" / "demo.toml")
pet, mri = demo.references
guarded = demo.run()
panels = {
    "MRI, reconstructed": (guarded.images[1], mri),
    "PET, MLEM": (jr.plain_reconstruction(demo.channels[0], 50), pet),
    "PET, the paper's method": (demo.run(guard=None).images[0], pet),
    "PET, with the guard": (guarded.images[0], pet),
    "PET, truth": (pet.truth, pet),
}

figure = Figure(figsize=(11, 3.1), layout="constrained")
for axes, (title, (image, reference)) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
    top = 1.0 if reference is mri else 10.0
    axes.imshow(image[12:-12, 34:-34], cmap="gray" if reference is mri else "inferno", vmin=0, vmax=top)
    axes.set_title(title, fontsize=11)
    axes.set(xticks=[], yticks=[], xlabel="" if image is reference.truth else f"SSIM {reference.ssim(image):.3f}")
figure.savefig(sys.argv[1], dpi=120)
