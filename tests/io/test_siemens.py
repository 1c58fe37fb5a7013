"""Generated files of an mMR with few bins and ring differences, against the format's formulas, and measured ones."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from jointrecon_torch import CylindricalScanner, io
from jointrecon_torch.io.pet import siemens_list
from tests.io.checks import assert_refused

BINS, MOST = 12, 4
RINGS = np.array([(a, a + d) for d in (0, -1, 1, -2, 2, -3, 3, -4, 4) for a in range(64) if 0 <= a + d < 64])
SHAPE = (len(RINGS), 252, BINS)
COMMON = {
    "!originating system": 2008,
    "%patient orientation": "FFP",
    "start horizontal bed position (mm)": -12.5,
    "%axial compression": 1,
    "%maximum ring difference": MOST,
    "image data byte order": "LITTLEENDIAN",
}
LIST = COMMON | {
    "data format": "CoincidenceList",
    "%number of projections": BINS,
    "%number of views": 252,
    "%comment": "PET/CT gantry offset during PET acquisition was x=1.500000mm, y=-2.000000mm, z=0.000000mm",
}
SINOGRAM = COMMON | {
    "%listmode header file": "scan.l.hdr",
    "data format": "sinogram",
    "number format": "signed integer",
    "number of bytes per pixel": 2,
    **{f"matrix axis label [{i}]": name for i, name in enumerate(["bin", "projection", "plane"], 1)},
    **{f"matrix size [{i}]": size for i, size in enumerate(SHAPE[::-1], 1)},
    "number of scan data types": 2,
    "scan data type description [1]": "prompts",
    "scan data type description [2]": "randoms",
}


def save(path, keys, values):
    path.write_bytes(values if isinstance(values, bytes) else values.tobytes())
    keys = {"!INTERFILE": "", "name of data file": path.name, **keys}
    path.with_name(f"{path.name}.hdr").write_text("".join(f"{key}:={value}\n" for key, value in keys.items()))
    return path


def crystals(view, bin, bins=BINS):
    t = np.asarray(bin) - bins // 2
    return (view + np.floor(t / 2).astype(int)) % 504, (view - np.ceil(t / 2).astype(int) + 252) % 504


LIVE = np.logical_and(*(position % 9 > 0 for position in crystals(*np.indices(SHAPE[1:]))))


def span_3(sinogram):
    """Segments of the differences −1 to 1, −4 to −2 and 2 to 4, with 127, 123 and 123 planes."""
    sums = np.zeros((373, *sinogram.shape[1:]))
    for (a, b), plane in zip(RINGS, sinogram, strict=True):
        sums[a + b + (0 if abs(a - b) < 2 else 125 if b < a else 248)] += plane
    return sums


def counted(addresses):
    return np.bincount(addresses, minlength=np.prod(SHAPE)).reshape(SHAPE)


@pytest.fixture
def scan(monkeypatch):
    """Words for 50 ms from 1 s on, and each event's address, kind and time."""
    monkeypatch.setattr(siemens_list, "_WORDS", 257)
    rng = np.random.default_rng(0)
    address = rng.choice(np.flatnonzero(np.broadcast_to(LIVE, SHAPE)), 3000)
    prompt, time = rng.random(3000) < 0.7, np.sort(rng.integers(1000, 1050, 3000))
    words = []
    for ms in range(1000, 1050):
        words += [0x8000_0000 + ms, 0xA000_0123, *(address + (prompt << 30))[time == ms], 0xFFFF_0000]
    return np.array(words, "<u4"), address, prompt, time


def test_a_window_of_a_list(tmp_path, scan, caplog):
    words, address, prompt, time = scan
    events = io.read(save(tmp_path / "scan.l", LIST, words), select={"start": 1.007, "stop": "1.031"})
    assert (events.start, events.duration) == (1.007, 0.024)
    assert events.placement == io.Placement("FFP", -12.5, gantry_offset=(1.5, -2, 0))
    for kind, chosen in (("prompts", prompt), ("delayeds", ~prompt)):
        expected = address[chosen & (time >= 1007) & (time < 1031)]
        assert getattr(events, kind) == len(expected)
        np.testing.assert_array_equal(events.bins(kind), np.unravel_index(expected, SHAPE))
        assert np.array_equal(events.histogram(3, kind), span_3(counted(expected)))
    smaller = replace(events.scanner, mashing=2, bins=7, max_ring_difference=1)
    mashed = counted(expected)[:190, :, 3:10].reshape(190, 126, 2, 7).sum(2)
    assert np.array_equal(events.histogram(smaller, "delayeds"), mashed)

    plane, view, bin = np.unravel_index(expected, SHAPE)
    for point, ring, position in zip(events.lines("delayeds"), RINGS[plane].T, crystals(view, bin), strict=False):
        angle = 2 * np.pi * position / 504
        right = [(ring - 31.5) * 4.0625, -335 * np.cos(angle), 335 * np.sin(angle)]
        np.testing.assert_allclose(point.T, right, atol=1e-3)
    assert not caplog.messages


def test_a_list_is_never_held_whole(tmp_path):
    words = np.full(2**24, 0x4000_0000 + np.flatnonzero(LIVE)[0], "<u4")
    words[:: 2**12] = 0x8000_0000 + np.arange(2**12)
    path = save(tmp_path / "scan.l", LIST, words)
    tracemalloc.start()
    try:
        histogram = io.read(path).histogram(9)
        assert tracemalloc.get_traced_memory()[1] < words.nbytes / 2
    finally:
        tracemalloc.stop()
    assert histogram.max() == 2**24 - 2**12


def test_usable_lists_get_a_notice(tmp_path, scan, caplog):
    words, path = scan[0], tmp_path / "scan.l"
    ticks = np.flatnonzero(words >> 29 == 4)
    for keys, values, select, notice, events in [
        ({"%total listmode word counts": len(words)}, words[: ticks[20]], {}, "cut off after", (scan[3] < 1020).sum()),
        ({}, words.tobytes()[:-1], {}, "within a word", 3000),
        ({"%total listmode word counts": 10}, words, {}, "header says 10", 3000),
        ({}, np.append(words, np.uint32(0x7FFF_FFFF)), {}, "1 event(s)", 3000),
        ({}, np.delete(words, ticks[5:8]), {}, "skips 0.003 s", 3000),
        ({}, words, {"stop": 60}, "ends at 1.05 s", 3000),
    ]:
        caplog.clear()
        read = io.read(save(path, LIST | keys, values), select=select)
        assert len(read.bins().plane) + read.delayeds == events
        (message,) = caplog.messages
        assert notice in message
        assert notice in io.describe(path, select=select)
    path.write_bytes(words[:100].tobytes())
    with pytest.raises(ValueError, match="has changed"):
        read.bins()


def test_bad_lists_are_refused(tmp_path, scan):
    words, path = scan[0], tmp_path / "scan.l"
    for keys, values, select, cause in [
        ({"%number of projections": 14}, words, {}, "header that belongs"),
        ({"%maximum ring difference": 2}, words, {}, "header that belongs"),
        ({"%axial compression": 11}, words, {}, "span 11"),
        ({"!originating system": 1104}, words, {}, "only the mMR"),
        ({"number of rings": 55}, words, {}, "mMR has 64"),
        ({"%LM event and tag words format (bits)": 64}, words, {}, "64 bits"),
        ({}, words.byteswap(), {}, "not Siemens list mode"),
        ({}, np.tile(words, 2), {}, "backwards after 1.049"),
        ({}, words[words >> 31 == 0], {}, "no clock"),
        ({}, words, {"start": 2}, "no events from 2 s"),
        ({}, words, {"stop": 1}, "no events"),
        ({}, words, {"start": 2, "stop": 1}, "must come after"),
        ({}, words, {"start": "1,5"}, "in seconds"),
        ({}, words, {"frame": 1}, "no 'frame'"),
    ]:
        assert_refused(save(path, LIST | keys, values), cause, select=select)
    (tmp_path / "scan.l.hdr").unlink()
    with pytest.raises(FileNotFoundError, match=r"scan\.l\.hdr"):
        io.read(path)


def test_a_sinogram_with_its_randoms(tmp_path, caplog):
    data = (np.random.default_rng(0).integers(0, 9, (2, *SHAPE), "i2") * LIVE).astype("<i2")
    path = save(tmp_path / "scan.s", SINOGRAM | {"total prompts": data[0].sum()}, data)
    sinogram = io.read(path)
    assert sinogram.scanner == replace(CylindricalScanner.mmr(1, gaps=True), bins=BINS, max_ring_difference=MOST)
    assert np.array_equal([sinogram.array, sinogram.randoms], data)
    assert np.array_equal(sinogram.at_span(3).randoms, span_3(data[1]))
    with pytest.raises(ValueError, match="do not add up"):
        sinogram.at_span(3).at_span(5)
    assert not caplog.messages
    assert "header says 5" in io.describe(save(path, SINOGRAM | {"total prompts": 5}, data))
    assert io.read(save(path, SINOGRAM, data + 1)).scanner.gap_period is None
    assert "describes only" in io.describe(save(path, SINOGRAM | {"number of bytes per pixel": 1}, data))

    for keys, cause in [
        ({"%compression": "on"}, "compressed"),
        ({"data offset in bytes [2]": 1000}, "overlap"),
        ({"%axial compression": 3}, "contradict"),
        ({"%segment table": "{127, 115}"}, "contradict"),
        ({"scan data type description [1]": "net trues"}, "not prompts and randoms"),
        ({}, "truncated"),
    ]:
        assert_refused(save(path, SINOGRAM | keys, data[0]), cause)


def test_efficiencies_are_the_mean_over_a_bin(tmp_path):
    rng = np.random.default_rng(0)
    parts = [rng.uniform(0.5, 1.5, shape).astype("<f4") for shape in [(127, BINS), (BINS, 9), (64, 504), (373,)]]
    names = ["geometric effects", "crystal interference", "crystal efficiencies", "axial effects"]
    keys = COMMON | {"%axial compression": 3, "number format": "float", "number of bytes per pixel": 4}
    for i, (name, part) in enumerate(zip(names, parts, strict=True), 1):
        keys[f"%normalization component [{i}]"] = name
        keys[f"%matrix size [{i}]"] = "{" + ",".join(map(str, part.shape[::-1])) + "}"
        keys[f"data offset in bytes [{i}]"] = sum(before.nbytes for before in parts[: i - 1])
    data = np.concatenate([part.ravel() for part in parts])
    norm = io.read(path := save(tmp_path / "norm.n", keys, data))

    geometry, interference, crystal, axial = parts
    plane, view, bin = np.ogrid[: SHAPE[0], :252, :BINS]
    (a, b), (first, second) = RINGS.T[:, plane], crystals(view, bin)
    lines = geometry[a + b, bin] * interference[bin, view % 9] * crystal[a, first - 1] * crystal[b, second - 1] * LIVE
    sums, counts = span_3(lines) / axial[:, None, None], span_3(np.broadcast_to(LIVE, SHAPE))
    assert np.allclose(norm.sinogram(3), sums / counts.clip(1), rtol=1e-5)
    mashed = [x.reshape(373, 84, 3, BINS).sum(2)[..., 2:10] for x in (sums, counts)]
    narrow = replace(norm.scanner, span=3, mashing=3, bins=8)
    assert np.allclose(norm.sinogram(narrow), mashed[0] / mashed[1].clip(1), rtol=1e-5)
    bins, single = io.Bins(*rng.integers(0, SHAPE, (500, 3)).T), norm.sinogram(1)
    assert np.allclose(span_3(single), sums, rtol=1e-5)
    np.testing.assert_allclose(norm.at(bins), single[bins], rtol=1e-5)

    with pytest.raises(ValueError, match="covers 12 bins"):
        norm.sinogram(CylindricalScanner.mmr())
    assert_refused(save(path, keys, data[:-1]), "truncated")
    assert_refused(save(path, keys, data.byteswap()), "not factors near 1")
    assert_refused(save(path, keys | {"%axial compression": 1}, data), "axial effects are 373")


def test_the_measured_list(data_dir, caplog):
    path = data_dir / "mmr/small_listmode_file.l"
    events = io.read(path)
    assert "cut off after 254,816" in caplog.text
    assert events.scanner == CylindricalScanner.mmr(1, gaps=True)
    assert (events.prompts, events.delayeds, events.duration) == (218_881, 35_320, 0.613)
    assert events.placement.orientation == "HFS"
    windows = [io.read(path, select={"start": i / 10, "stop": (i + 1) / 10}).prompts for i in range(7)]
    assert windows == [35876, 35761, 35569, 36135, 35372, 35726, 4442]

    _, ring_a, ring_b = events.scanner.ring_pairs().T
    largest = 0
    for kind, total, segments, differences in [
        (
            "delayeds",
            6_124_821_712_461,
            [5891, 5160, 5184, 4201, 4193, 2990, 2847, 1732, 1699, 732, 691],
            [572, 557, 564, 533, 546, 26, 27],
        ),
        (
            "prompts",
            41_918_701_929_556,
            [29119, 28054, 28007, 25486, 25268, 21075, 21009, 14358, 14136, 6169, 6200],
            [2740, 2625, 2654, 2639, 2585, 226, 216],
        ),
    ]:
        bins, histogram = events.bins(kind), events.histogram(11, kind)
        addresses, planes = np.ravel_multi_index(bins, (4084, 252, 344)), histogram.sum((1, 2))
        largest = max(largest, addresses.max())
        assert addresses.sum() == total
        assert np.add.reduceat(planes, np.cumsum([0, 127, 115, 115, 93, 93, 71, 71, 49, 49, 27])).tolist() == segments
        assert [((ring_b - ring_a)[bins.plane] == d).sum() for d in (0, -1, 1, -2, 2, -60, 60)] == differences
        assert np.array_equal(histogram.sum(0), np.load(data_dir / f"mmr/{kind}.npy"))
    assert (largest, planes[63], planes.argmax(), planes.max()) == (354_031_236, 474, 71, 633)

    for kind, indices, ends in [
        ("prompts", (1561, 54, 130), [(33, 29), (327, 15)]),
        ("prompts", (1833, 67, 158), [(60, 41), (326, 57)]),
        ("prompts", (2755, 123, 134), [(104, 28), (394, 55)]),
        ("delayeds", (1953, 69, 41), [(3, 37), (386, 19)]),
    ]:
        index = np.flatnonzero((np.transpose(events.bins(kind)) == indices).all(1))[0]
        points = [end[index] for end in events.lines(kind)[:2]]
        assert [(round(np.arctan2(x, -y) * 252 / np.pi) % 504, round(z / 4.0625 + 31.5)) for z, y, x in points] == ends


def test_the_measured_normalisation(data_dir):
    norm = io.read(data_dir / "mmr/norm.n")
    for part, values in [
        (norm.geometry, [1, 2.05527, 1.323963]),
        (norm.interference[:9], [0.63972, 1.25147, 0.988411]),
    ]:
        np.testing.assert_allclose([part.min(), part.max(), part.mean()], values, atol=1e-5)
    live = norm.crystals[norm.crystals > 0]
    extremes = [live.min(), live.max(), 1 / norm.axial.max(), 1 / norm.axial.min()]
    np.testing.assert_allclose(extremes, [0.81642, 1.15297, 0.88385, 1.30019], atol=1e-5)
    assert np.count_nonzero(norm.sinogram(replace(norm.scanner, max_ring_difference=0))[5]) == 68_516


def test_headers_without_data(data_dir):
    for name, span, said in [("mMR_sinogram.s.hdr", 1, "compressed"), ("template_span11.hs", 11, "without data")]:
        assert io.read_scanner(data_dir / "mmr" / name) == CylindricalScanner.mmr(span, gaps=True)
        assert said in io.describe(data_dir / "mmr" / name)
    path = data_dir / "interfile/PET_TOF_Interfile_header_Signa_PETMR.hs"
    signa = io.read_scanner(path)
    assert (signa.data_shape, signa.span, signa.view_offset) == ((27, 1981, 224, 357), 2, -5.23)
    assert (signa.tof_bin_size, signa.tof_fwhm) == pytest.approx((89 * 0.15, 390 * 0.15), rel=1e-3)
    assert "27 bins" in io.describe(path)
