"""What is particular to ISMRMRD, twix and fastMRI."""

import subprocess
import sys

import h5py
import numpy as np
import pytest

from mri_rffast.errors import RffastError
from mri_rffast.fourier import to_image
from mri_rffast.io.reading import read_scan
from tests.io.raw.anatomy import error, kspace, noise, oversampled
from tests.io.raw.samples import SAMPLES, write_fastmri
from tests.io.raw.scanners import Protocol, Readout, lines_of, write_ismrmrd, write_ve

K = kspace()[0]
KX = np.arange(48.0) - 24
PROTOCOL = Protocol((48, 40, 1))


@pytest.fixture
def generated(program, tmp_path):
    def generate(options):
        tool = program("ismrmrd_generate_cartesian_shepp_logan")
        subprocess.run(
            [tool, "-o", tmp_path / "a.h5", *options.split()], check=True, capture_output=True
        )
        with h5py.File(tmp_path / "a.h5") as file:
            images = file["dataset/coil_images"][0].view(np.complex64)
        return read_scan(tmp_path / "a.h5"), images

    return generate


def test_the_ismrmrd_tools_phantom_gives_its_own_coil_images(generated):
    scan, images = generated("-m 64 -c 4 -n 0")
    assert error(to_image(scan.data[0]), images[..., 32:96]) < 1e-5
    assert np.allclose(np.linalg.norm(scan.affine[:3, :3], axis=0), (300 / 64, 300 / 64, 6))


def test_the_ismrmrd_tools_accelerated_phantom_with_noise(generated):
    scan, _ = generated("-m 64 -c 4 -a 2 -w 16 -C -n 0.05")
    for time, sampled in enumerate(scan.sampled[:, 0, 0, :, 0]):
        assert np.flatnonzero(sampled).tolist() == sorted({*range(time, 64, 2), *range(24, 40)})
    assert scan.noise.real.std() == pytest.approx(0.05, rel=0.1)


def test_ismrmrd_noise_is_scaled_by_the_ratio_of_dwell_times(tmp_path):
    readouts = [Readout(noise((4, 64)), "noise", dwell=2.5), *lines_of(K, dwell=10)]
    scan = read_scan(write_ismrmrd(tmp_path / "a.h5", readouts, PROTOCOL))
    assert np.allclose(scan.noise, noise((4, 64)) / 2)


def test_ismrmrd_samples_marked_for_discarding_are_dropped(tmp_path):
    padded = np.pad(K, ((0, 0), (0, 0), (5, 2)), constant_values=99)
    readouts = lines_of(padded, centre=29, discard=(5, 2))
    assert np.array_equal(read_scan(write_ismrmrd(tmp_path / "a", readouts, PROTOCOL)).data[0], K)


def test_ismrmrd_converted_from_twix_runs_against_its_gradients(tmp_path):
    path = write_ismrmrd(tmp_path / "a.h5", lines_of(K), PROTOCOL)
    stated = read_scan(path).affine
    system = (
        b"<measurementInformation><measurementID>1</measurementID></measurementInformation>"
        b"<acquisitionSystemInformation><systemVendor>SIEMENS</systemVendor>"
        b"</acquisitionSystemInformation><encoding>"
    )
    with h5py.File(path, "a") as file:
        file["dataset/xml"][0] = file["dataset/xml"][0].replace(b"<encoding>", system)
    assert np.array_equal(read_scan(path).affine[:3, :3], -stated[:3, :3])


def test_ismrmrd_groups_are_chosen_with_variable(tmp_path):
    path = write_ismrmrd(tmp_path / "a.h5", lines_of(K), PROTOCOL, "first")
    assert np.array_equal(read_scan(path).data[0], K)
    write_ismrmrd(path, lines_of(2 * K), PROTOCOL, "second")
    with pytest.raises(RffastError, match=r"first, second.*--variable"):
        read_scan(path)
    assert np.array_equal(read_scan(path, variable="second").data[0], 2 * K)


def test_twix_takes_the_last_measurement_and_the_adjustments_noise(tmp_path):
    adjustment = [Readout(noise((4, 64)), "noise"), Readout(noise((2, 64)), "noise")]
    before = [
        (adjustment + lines_of(3 * K), Protocol((48, 40, 1), sequence="AdjCoilSens", dwell=2.5))
    ]
    path = write_ve(tmp_path / "a.dat", lines_of(K), PROTOCOL, before)
    assert np.array_equal(read_scan(path).data[0], K)
    assert np.allclose(read_scan(path).noise, noise((4, 64)) / 2)
    assert np.array_equal(read_scan(path, variable="1").data[0], 3 * K)
    with pytest.raises(RffastError, match="1, 2"):
        read_scan(path, variable="3")


def test_twix_samples_on_the_ramps_are_regridded(tmp_path):
    timing = {"RampupTime": 100, "FlattopTime": 200, "RampdownTime": 100, "DelaySamplesTime": 40}
    meas = "".join(
        f'<ParamLong."alRegrid{n}"> {{ {v} }}\n' for n, v in (timing | {"Mode": 2}).items()
    )
    meas += '<ParamDouble."aflRegridADCDuration"> { 320 }'
    steps = np.interp(40 + 320 * (np.arange(96) + 0.5) / 96, (0, 100, 300, 400), (0, 1, 1, 0))
    kx = np.concatenate([[0], np.cumsum(steps[1:] + steps[:-1])])
    waves = np.exp(-2j * np.pi * np.outer(np.arange(48) - 24, 95 * kx / kx[-1] - 48) / 96)
    readouts = lines_of(to_image(K, (-1,)) @ waves / 96**0.5)
    protocol = Protocol((96, 40, 1), oversampling=(2, 1, 1), meas=meas)
    assert error(read_scan(write_ve(tmp_path / "a.dat", readouts, protocol)).data[0], K) < 0.1


def test_twix_coil_factors_are_applied_as_twixtools_applies_them(tmp_path):
    scales, corrections = np.array([3, 4, 5, 8.0]), np.array([2 + 1j, 8, -7 + 4j, 2 - 0.5j])
    rows = " ".join(
        f'{{ {{ "H{n}" }} {{ {scale} }} {{ {factor.real} }} {{ {factor.imag or ""} }} }}'
        for n, (scale, factor) in enumerate(zip(scales, corrections, strict=True))
    )
    meas = f'<ParamDouble."dRawDataCorrectionFactorIm"> {{ }} }} }} {{ <MinSize> 1 {rows} }} }}'
    readouts = [Readout(noise((4, 48)), "noise"), *lines_of(K, [*range(17), *range(23, 40)])]
    readouts += lines_of(K / corrections[:, None, None], range(17, 23), "low_gain")
    scan = read_scan(write_ve(tmp_path / "a.dat", readouts, Protocol((48, 40, 1), meas=meas)))
    assert error(scan.data[0], K * scales[:, None, None] / 5) < 1e-6
    plain = read_scan(write_ve(tmp_path / "b.dat", readouts, PROTOCOL))
    assert error(scan.noise, plain.noise * scales[:, None] / 5) < 1e-6
    assert any("correction that the header lacks" in note for note in plain.notes)


def test_a_product_epi_loses_its_ghost(scans):
    image = np.linalg.norm(to_image(read_scan(scans / "hard/siemens_epi.dat").data[0]), axis=0)
    radius = np.hypot(*np.ogrid[-40:40, -40:40])
    phantom = image[(radius < 36) & (image > image.max() / 3)]
    assert image[radius > 42].mean() < 0.065 * phantom.mean()  # It is 0.11 uncorrected.


def traced(path, places, name="other", data=K):
    """A file whose readout `n` has the line counter `n` and the positions `places(n)`."""
    readouts = [
        Readout(data[:, n], line=n, k=np.column_stack(np.broadcast_arrays(*places(n))).astype("f4"))
        for n in range(40)
    ]
    return write_ismrmrd(path / "a.h5", readouts, Protocol((48, 40, 1), trajectory=name))


@pytest.mark.parametrize("name", ["other", "cartesian"])
@pytest.mark.parametrize(
    "places",
    [
        lambda n: (KX * np.cos(n / 13), KX * np.sin(n / 13)),
        lambda n: ((KX + 24) * np.cos(KX / 4 + n), (KX + 24) * np.sin(KX / 4 + n)),
        lambda n: (KX, n + 2 * np.sin(KX)),
        lambda n: (KX, np.sinh((n - 20) / 8) * 5),
    ],
    ids=["radial", "spiral", "wave", "uneven lines"],
)
def test_ismrmrd_is_refused_by_its_trajectory_whatever_its_name(tmp_path, places, name):
    with pytest.raises(RffastError, match="only Cartesian"):
        read_scan(traced(tmp_path, places, name))


@pytest.mark.parametrize("name", ["other", "radial"])
@pytest.mark.parametrize("scale", [1, 1 / 48])
def test_ismrmrd_is_read_by_its_trajectory_whatever_its_name(tmp_path, name, scale):
    scan = read_scan(traced(tmp_path, lambda n: (scale * KX, scale * (n - 20), abs(KX)), name))
    assert np.array_equal(scan.data[0], K)
    assert not any("trajectory" in note for note in scan.notes)


def test_ismrmrd_counters_that_its_trajectory_contradicts_are_not_believed(tmp_path):
    order = np.argsort(abs(np.arange(40) - 20)) // 2 * 2  # Each line twice, under two labels.
    with pytest.raises(RffastError, match=r"--mask FILE\.seq"):
        read_scan(traced(tmp_path, lambda n: (KX, order[n]), data=K[:, order]))


def test_ismrmrd_samples_on_the_ramps_are_regridded(tmp_path):
    even = np.linspace(-1, 1, 96)
    kx = (even + np.sin(np.pi * even) / 8) * 47.5 - 0.5
    data = to_image(K, (-1,)) @ np.exp(-2j * np.pi * np.outer(KX, kx) / 96) / 96**0.5
    readouts = [Readout(data[:, n], line=n, k=kx[:, None].astype("f4")) for n in range(40)]
    protocol = Protocol((96, 40, 1), oversampling=(2, 1, 1), trajectory="epi")
    assert error(read_scan(write_ismrmrd(tmp_path / "a", readouts, protocol)).data[0], K) < 0.03


def test_twix_readouts_that_are_flagged_as_gridded_stay_as_they_are(tmp_path):
    timing = {"Mode": 2, "DelaySamplesTime": 20, "RampupTime": 100, "RampdownTime": 100}
    meas = "".join(f'<ParamLong."alRegrid{n}"> {{ {v} }}\n' for n, v in timing.items())
    meas += '<ParamLong."alRegridFlattopTime"> { 160 }\n'
    meas += '<ParamDouble."aflRegridADCDuration"> { 320 }'
    readouts = lines_of(K, range(20), "gridded") + lines_of(K, range(20, 40))
    data = read_scan(write_ve(tmp_path / "a", readouts, Protocol((48, 40, 1), meas=meas))).data[0]
    assert np.array_equal(data[:, :20], K[:, :20])
    assert error(data[:, 20:], K[:, 20:]) > 0.05


def test_twix_without_its_extra_names_it(tmp_path, monkeypatch):
    path, _ = SAMPLES["twix_vb"](tmp_path)
    monkeypatch.setitem(sys.modules, "twixtools", None)
    with pytest.raises(RffastError, match=r"\[raw\]"):
        read_scan(path)


@pytest.mark.parametrize("n_coils", [1, 4])
def test_fastmri_gives_lines_as_rows_and_its_mask_without_the_padding(tmp_path, n_coils):
    k = kspace(n_slices=3, n_coils=n_coils).squeeze()
    mask = (np.arange(40) % 3 == 0) | (np.abs(np.arange(40) - 20) < 4)
    held = mask & (np.abs(np.arange(40) - 20) < 17)
    scan = read_scan(
        write_fastmri(tmp_path / "a.h5", oversampled(k) * held[:, None], (48, 32), mask)
    )
    assert ("coil" in scan.axes) == (n_coils > 1)
    assert error(scan.data, k * held[:, None]) < 1e-5
    assert np.array_equal(
        np.broadcast_to(scan.sampled, k.shape), np.broadcast_to(held[:, None], k.shape)
    )
    assert scan._origin.view == (32, 48)
    assert np.allclose(np.linalg.norm(scan.affine[:3, :3], axis=0), (2, 2, 5))


@pytest.mark.parametrize("layout", ["coils last", "one slice", "parts last"])
def test_other_layouts_under_fastmris_names_are_not_taken_for_its_own(tmp_path, layout):
    k = kspace(n_slices=1 if layout == "one slice" else 3)
    target = np.linalg.norm(to_image(k), axis=1).squeeze()
    stored = {"coils last": np.moveaxis(k, 1, -1), "one slice": k[0]}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"] = stored.get(layout, np.stack([k.real, k.imag], -1))
        file["reconstruction_rss"] = target
    scan = read_scan(tmp_path / "a.h5")
    assert scan.axes == ("slice", "coil", "y", "x")
    assert np.array_equal(scan.data, k)
