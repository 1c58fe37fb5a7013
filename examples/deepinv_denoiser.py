"""Reconstructs PET with a denoiser from deepinv, which you install yourself: pip install deepinv"""

import argparse

import deepinv
import torch

import jointrecon_torch as jr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--drunet", action="store_true", help="download and use that network, in place of TGV")
parser.add_argument("--size", type=int, default=112, help="pixels across")
options = parser.parse_args()

size, voxel_size = options.size, 224 / options.size
head = jr.simulation.lifelike_phantom((size, size), voxel_size)
pet, _ = jr.simulation.lifelike_scan(head, scanner=jr.ParallelScanner(size, size + 1, voxel_size))

denoiser = deepinv.models.DRUNet(1, 1) if options.drunet else deepinv.models.TGVDenoiser(n_it_max=50)
with torch.no_grad():
    result = jr.reconstruct(pet, jr.PlugAndPlay(denoiser))

for name, image in {"MLEM": jr.plain_reconstruction(pet), type(denoiser).__name__: result.images[0]}.items():
    print(f"{name}: SSIM {jr.ssim(image, head.pet, 10.0, head.roi, ndim=2):.3f}")
