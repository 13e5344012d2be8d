import h5py
import numpy as np
import pytest

from gwplugins.core import InputError
from gwplugins.lisa import Response, noise_psd
from gwplugins.lisa.parameters import NAMES
from tests.lisa.files import FIELDS, model_noise
from tests.lisa.runs import load, run
from tests.lisa.time_domain import michelson, mismatch

BAND = {"minimum_frequency": 2e-3, "maximum_frequency": 2.02e-3}
SOURCE = dict(zip(NAMES, (2.011e-3, 1e-17, 0.4, -2.0, 8e-22, 0.9, 3.6, 7.0), strict=True))
STEP, SAMPLES = 100.0, 32_768


def write_challenge(path, layout, noise=False):
    """A file in one of the two layouts, whose signal comes from the time domain."""
    times = STEP * (np.arange(SAMPLES) + (layout == "radler"))
    xyz = michelson(SOURCE, times)
    if noise:
        xyz += model_noise("sangria", SAMPLES, STEP)
    with h5py.File(path, "w") as file:
        if layout == "radler":
            file["H5LISA/PreProcess/TDIdata"] = np.column_stack([times, *xyz])
            for name, field in FIELDS.items():
                file[f"H5LISA/GWSources/GalBinaries/{field}"] = [SOURCE[name]]
        else:
            file["obs/tdi"] = file["sky/vgb/tdi"] = np.rec.fromarrays([times, *xyz], names="t,X,Y,Z")[:, None]
            file["obs/config/dt"] = STEP / 2
            rows = [("one", *SOURCE.values()), ("far", 9e-3, *list(SOURCE.values())[1:])]
            file["sky/vgb/cat"] = np.array(rows, [("Name", "S8"), *((f, float) for f in FIELDS.values())])[
                :, None
            ]
    return path


@pytest.mark.parametrize("layout", ["sangria", "radler"])
def test_challenge_files_match_the_simulation_of_their_catalogue(layout, tmp_path):
    path = write_challenge(tmp_path / "challenge.h5", layout)
    read = load(None, tmp_path, data_file=path, noise_model="sangria", t_channel=True, **BAND).analysis
    assert read.data.response.duration == STEP * SAMPLES
    assert len(read.inputs.known) == 1
    simulated = load(
        None, tmp_path, injection_file=path, duration=STEP * SAMPLES, zero_noise=True, **BAND
    ).analysis
    # The simulation starts at time zero, and Radler one step later.
    shift = np.exp(2j * np.pi * SOURCE["frequency"] * read.data.response.start_time)
    assert mismatch(read.data.spectrum, simulated.data.spectrum * shift) < 1e-5


@pytest.mark.parametrize("layout", ["sangria", "radler"])
def test_a_source_is_found_in_a_noisy_file(layout, tmp_path):
    path = write_challenge(tmp_path / "challenge.h5", layout, noise=True)
    summary = run(None, tmp_path, data_file=path, noise_model="sangria", measurement="fisher", **BAND)[1]
    assert summary["warnings"] == []
    (found,), (true,) = summary["sources"], summary["true_sources"]
    assert true["overlap"] > 0.99
    assert abs(found["frequency"] - SOURCE["frequency"]) < 4 * found["frequency_error"]


def test_a_wrong_noise_model_is_noticed(tmp_path):
    path = write_challenge(tmp_path / "challenge.h5", "sangria", noise=True)
    summary = run(None, tmp_path, data_file=path, noise_model="scird", measurement="fisher", **BAND)[1]
    assert any("power of the noise model" in warning for warning in summary["warnings"])


def test_data_in_other_units_are_refused_before_the_search(tmp_path):
    path = write_challenge(tmp_path / "challenge.h5", "radler", noise=True)
    with h5py.File(path, "a") as file:
        file["H5LISA/PreProcess/TDIdata"][:, 1:] *= 2.8e14
    with pytest.raises(InputError, match="fractional frequency"):
        load(None, tmp_path, data_file=path, noise_model="sangria", **BAND)


def test_tables_of_a_file_can_be_subtracted_and_the_file_cut_short(tmp_path):
    settings = {
        "data_file": write_challenge(tmp_path / "challenge.h5", "sangria"),
        "noise_model": "sangria",
        **BAND,
    }
    data = load(None, tmp_path, data_subtract="[sky/vgb/tdi]", duration=2e6, **settings).analysis.data
    assert data.response.duration == 2e6
    assert data.channels == ("A", "E")
    assert not data.spectrum.any()
    with pytest.raises(InputError, match="holds 3276800 s"):
        load(None, tmp_path, duration=4e6, **settings)
    with pytest.raises(InputError, match="Lower maximum-frequency"):
        load(None, tmp_path, **settings | {"minimum_frequency": 5e-3, "maximum_frequency": 5.1e-3})


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("step", "equal steps"),
        ("zeros", "every sample is zero"),
        ("layout", "neither"),
        ("cut", "cannot be read as HDF5"),
    ],
)
def test_bad_files_are_refused(fault, message, tmp_path):
    path = tmp_path / "bad.h5"
    table = np.column_stack([STEP * np.arange(SAMPLES), np.full((SAMPLES, 3), fault != "zeros")])
    table[6:, 0] += 0.4 * STEP * (fault == "step")
    with h5py.File(path, "w") as file:
        file["other" if fault == "layout" else "H5LISA/PreProcess/TDIdata"] = (
            table[:, 0] if fault == "layout" else table
        )
    if fault == "cut":
        path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=message):
        load(None, tmp_path, data_file=path, noise_model="sangria", **BAND)


def test_a_noise_table_reproduces_its_model(tmp_path):
    f, path = np.geomspace(1e-3, 3e-3, 200), tmp_path / "noise.txt"
    table = np.column_stack([f, *noise_psd("sangria", Response(), f)])
    expected = load(None, tmp_path, noise_model="sangria", **BAND).analysis.data.psd
    for columns, channels in ((4, 3), (2, 2)):
        np.savetxt(path, table[:, :columns])
        psd = load(None, tmp_path, noise_model=path, **BAND).analysis.data.psd
        np.testing.assert_allclose(psd, expected[:channels], rtol=1e-4)
    for rows, message in ((table[:50], "does not cover"), (np.sqrt(table) ** (2, 1, 1, 1), "Square")):
        np.savetxt(path, rows)
        with pytest.raises(InputError, match=message):
            load(None, tmp_path, noise_model=path, **BAND)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"maximum_frequency": 2.02}, "maximum-frequency, in Hz, must be from 0.0001 to 0.03, not 2.02"),
        ({"maximum_frequency": 1e-3}, "must be below"),
        ({"maximum_frequency": None}, "Give both"),
        ({"duration": 1}, "in seconds"),
        ({"oversample": 3}, "1, 2, 4 or 8"),
        ({"number_of_sources": 0}, "can answer zero"),
        ({"number_of_sources": 2, "measurement": "fisher"}, "only to number-of-sources = auto"),
        ({"noise_model": "cornish-crowder"}, "low-frequency alone"),
        ({"response": "low-frequency", "t_channel": True}, "no T channel"),
        ({"data_subtract": "[sky/mbhb/tdi]"}, "needs a data-file"),
        ({"data_file": __file__, "galactic_confusion": True}, "fit measures the foreground"),
        ({"noise_model": "fit", "zero_noise": True}, "needs TDI with noise"),
        ({"orbit_file": __file__, "orbit_position": 1}, "not needed with an orbit-file"),
        ({"orbit_rotation": 120}, "Give radians"),
        ({"data_file": __file__, "noise_model": "scird", "zero_noise": True}, "only to simulated"),
        ({"likelihood_type": "bilby.core.likelihood.GaussianLikelihood"}, "not a LISA likelihood"),
        ({"extra_likelihood_kwargs": {"point": 64}}, "Did you mean 'points'"),
        ({"extra_likelihood_kwargs": {"points": 2}}, "whole number from 16"),
        ({"injection_dict": SOURCE | {"inclinaton": 1}}, "Did you mean 'inclination'"),
        ({"injection_dict": SOURCE | {"frequency": 2.011}}, "must be in Hz"),
        ({"injection_dict": SOURCE | {"ecliptic_longitude": 250}}, "must be in radians"),
        ({"injection_dict": SOURCE | {"amplitude": "loud"}}, "must be a number"),
        ({"injection_dict": {"frequency": 2e-3}}, "lacks ecliptic_latitude"),
        ({"injection_dict": {"frequency_1": 2e-3}}, "Count from 0"),
        ({"prior_dict": "{frequency: Uniform(2e-3, 2.01e-3)}"}, "Remove the prior of frequency"),
        ({"prior_dict": "{frequency: Uniform(1e-3, 2.01e-3)}", "number_of_sources": 1}, "outside the band"),
        ({"prior_dict": "{amplitude_2: 1e-22}", "number_of_sources": 2}, "not a parameter"),
        ({"prior_dict": "{amplitude: Uniform(-23, -20)}"}, "It is a strain"),
        ({"prior_dict": "{ecliptic_latitude: Sine()}"}, "a latitude"),
        ({"prior_dict": "{inclination: 1.0}"}, "inclination is fixed"),
        ({"prior_dict": "{snr: Constraint(5, 50)}"}, "cannot enforce"),
        ({"prior_dict": "{snr: Constraint(5, 50)}", "number_of_sources": 1}, "cannot be enforced"),
    ],
)
def test_bad_settings_are_refused(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(None, tmp_path, **BAND | settings)
