"""Files that other people wrote."""

import numpy as np

from jointrecon_torch.io import read


def test_cartesian_kspace_is_centred(data_dir):
    kspace = read(data_dir / "ismrmrd/grappa2_1rep.h5")
    assert (kspace.array.shape, kspace.noise.shape) == ((4, 256, 256), (4, 256))
    assert kspace.mask[:, ::2].all()
    assert not kspace.mask[:, 1::2].any()
    assert np.flatnonzero(kspace.calibration_mask[0]).tolist() == list(range(114, 142))
    assert np.linalg.norm(kspace.array, axis=0).argmax() == 128 * 256 + 128


def test_the_sinogram_is_consistent_with_its_angles(data_dir):
    sinogram = read(data_dir / "interfile/smalllong.hs")
    assert (sinogram.array.shape, sinogram.bin_size, sinogram.plane_spacing) == ((27, 64, 75), 3, 3.27)
    # Every view has the same mass, whose centre follows x cos φ + y sin φ.
    views = sinogram.array.sum(axis=0)
    mass = views.sum(axis=1)
    centres = views @ (np.arange(75) - 75 // 2) / mass
    basis = np.column_stack([np.cos(sinogram.angles), np.sin(sinogram.angles)])
    assert mass.std() < 0.02 * mass.mean()
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, centres)[0], centres, atol=0.25)


def test_matlab_and_bart_files(data_dir):
    assert read(data_dir / "mri-head/se_t1_sag_data.mat").array.shape == (256, 256)
    full, part = (read(data_dir / f"mri-8coil/{name}").array for name in ("full", "und2x2"))
    assert full.shape == (1, 230, 180, 8)
    assert ((part != 0) == (part[..., :1] != 0)).mean() > 0.999  # All coils share one mask.
