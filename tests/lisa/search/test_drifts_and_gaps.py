"""Whole runs on sources that drift too fast, and on data with gaps."""

import re

import numpy as np
import pytest

from gwplugins.lisa import Response, default_priors, noise_psd
from gwplugins.lisa.data.simulate import empty_data, inject, random_sources
from gwplugins.lisa.instrument.constants import YEAR
from gwplugins.lisa.parameters import NAMES
from gwplugins.lisa.priors import amplitude_range, drift_prior
from gwplugins.lisa.report.checks import line_doubts
from gwplugins.lisa.search.alternation import run_search
from gwplugins.lisa.search.band import BandSearch, plan_windows
from gwplugins.lisa.search.chirps.fitting import find_chirps
from gwplugins.lisa.search.matching import band_signals
from gwplugins.lisa.search.source_prior import SourcePrior
from tests.lisa.files import model_noise, periodic_gaps
from tests.lisa.paper import together
from tests.lisa.runs import load, run, score

SOURCE = dict(zip(NAMES, (3.0004e-3, 0.0, 0.6, 4.5, 1e-22, 1.0, 0.7, 1.2), strict=True))
BAND = {"minimum_frequency": 2.9995e-3, "maximum_frequency": 3.0015e-3}
QUICK = {"nsamples": 150, "cool_steps": 0, "max_steps": 400}


@pytest.mark.parametrize("drift", [1.5e-15, 4.7e-15, -2e-14])
def test_a_drift_beyond_the_default_prior_is_followed(drift, tmp_path):
    quick = {"posterior_samples": 150} if drift == 1.5e-15 else {"measurement": "fisher"}
    loaded = load(None, tmp_path, injection_dict=SOURCE | {"frequency_derivative": drift}, **BAND, **quick)
    posterior = loaded.run().posterior
    assert posterior["number_of_sources"][0] == 1
    for name, true in (("frequency_derivative", drift), ("ecliptic_longitude", 4.5)):
        assert abs(posterior[name].mean() - true) < 3.5 * posterior[name].std()
    assert loaded.analysis.warnings == []
    assert any("It was followed there" in note for note in loaded.analysis.notes)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"prior_dict": "{frequency_derivative: Uniform(0, 1e-16)}", "measurement": "fisher"},
            "It was followed",
        ),
        ({"prior_dict": "{frequency_derivative: 0}", "measurement": "fisher"}, "A drift outside the prior"),
        ({"number_of_sources": 1, "sampler_kwargs": QUICK}, "A drift outside the prior"),
    ],
)
def test_a_drift_beyond_a_chosen_prior_or_a_fixed_number_is_warned_of(settings, message, tmp_path):
    summary = run(
        None, tmp_path, injection_dict=SOURCE | {"frequency_derivative": 4.7e-15}, **BAND, **settings
    )[1]
    assert any(message in warning for warning in summary["warnings"])


def chirp(bins, amplitude=4e-22):
    """A source that drifts by so many bins in the year, and passes 3.0004 mHz half way."""
    drifting = {"frequency": 3.0004e-3 - bins / 2 / YEAR, "frequency_derivative": bins / YEAR**2}
    return SOURCE | drifting | {"amplitude": amplitude}


@pytest.mark.parametrize(
    ("bins", "amplitude"),
    [pytest.param(45, 6e-23, marks=pytest.mark.validate), (-70, 4e-22), (400, 4e-22), (-3000, 2e-21)],
)
def test_a_drift_too_fast_to_follow_is_warned_of_and_not_split(bins, amplitude, tmp_path):
    ordinary = SOURCE | {"frequency": 3.0009e-3, "ecliptic_latitude": -0.2, "ecliptic_longitude": 1.0}
    injected = together([chirp(bins, amplitude), ordinary])
    summary = run(None, tmp_path, injection_dict=injected, measurement="fisher", **BAND)[1]
    (found,) = summary["sources"]
    assert abs(found["frequency"] - ordinary["frequency"]) < 3.5 * found["frequency_error"]
    (warning,) = summary["warnings"]
    assert float(re.match(r"A source drifts by (\S+)", warning)[1]) * YEAR**2 == pytest.approx(bins, rel=0.05)


@pytest.mark.parametrize(
    ("seed", "width", "bins", "snr", "others"),
    [
        (3, 64, 150, 300, 0),
        (16, 64, 50, 20, 0),
        pytest.param(22, 300, 40, 30, 10, marks=pytest.mark.validate),
    ],
    ids=["loud, and leaving the data", "faint", "under loud neighbours"],
)
def test_hard_chirps_are_not_split(seed, width, bins, snr, others):
    """The seeds are of random cases that are hard."""
    response, rng, band = Response(), np.random.default_rng(seed), (3e-3, 3e-3 + width / YEAR)
    margin = 2.6 * response.extent(band[0], drift_prior(response, band[0]).maximum)
    data = empty_data(response, (band[0] - margin, band[1] + margin), "scird")
    fast = random_sources(response, band, 1, (snr, snr), "scird", rng)
    fast[0, :2] = fast[0, 0] - bins / YEAR * rng.uniform(0.1, 0.9), bins / YEAR**2
    fast[0, 4] *= snr / band_signals(data, fast)[0].snr
    data = inject(
        data, np.vstack([fast, random_sources(response, band, others, (12, 100), "scird", rng)]), seed
    )
    priors = default_priors(response, band, amplitude_range(response, data.frequencies, data.psd[0]))
    space = SourcePrior(priors, response, local_drift=True, follows_drift=True)
    found = run_search(BandSearch(data, space, plan_windows(space, *band)), None, 1)
    assert [one.source[1] * YEAR**2 for one in found.chirps] == [pytest.approx(bins, rel=0.05)]
    assert len(found.catalogue) == others


def test_a_fixed_number_warns_of_a_drift_too_fast_to_follow(tmp_path):
    settings = {"number_of_sources": 1, "sampler_kwargs": QUICK, "injection_dict": chirp(400)}
    assert any("may be pieces of it" in one for one in run(None, tmp_path, **settings, **BAND)[1]["warnings"])


@pytest.fixture
def gaps(tmp_path):
    """Gaps every 12.5 days, whose strongest sidebands lie 29 bins apart."""
    np.savetxt(tmp_path / "gaps.txt", periodic_gaps(YEAR))
    return {
        "gap_file": tmp_path / "gaps.txt",
        "minimum_frequency": 1.5e-3,
        "maximum_frequency": 1.5e-3 + 260 / YEAR,
    }


def loud_and_faint(bins):
    loud = SOURCE | {"frequency": 1.5e-3 + bins / YEAR, "amplitude": 3e-21}
    return together(
        [loud, SOURCE | {"frequency": 1.5e-3 + 200.3 / YEAR, "amplitude": 2e-22, "ecliptic_latitude": -0.3}]
    )


@pytest.mark.parametrize(("bins", "inside"), [(40.0, 2), (-120.0, 1)])
def test_the_sidebands_of_a_loud_source_in_or_beside_the_band_are_no_sources(bins, inside, gaps, tmp_path):
    summary = run(None, tmp_path, injection_dict=loud_and_faint(bins), measurement="fisher", **gaps)[1]
    assert score(summary, 10) == (inside, inside, 0)
    assert summary["warnings"] == []
    assert min(one["overlap"] for one in summary["true_sources"]) > 0.98


def test_a_fixed_number_warns_of_the_sidebands_of_a_source_beside_the_band(gaps, tmp_path):
    gaps["minimum_frequency"] = 1.5e-3 + 190 / YEAR
    settings = {"number_of_sources": 1, "sampler_kwargs": QUICK, "injection_dict": loud_and_faint(-120.0)}
    assert any(
        "the gaps copy it" in warning for warning in run(None, tmp_path, **settings, **gaps)[1]["warnings"]
    )


def test_a_glitch_is_warned_of_with_its_time(tmp_path):
    """One sample of X is too high, by enough to double the power of the noise at 3 mHz."""
    step, count, when = 150.0, 2**17, 2**15
    xyz = model_noise("scird", count, step)
    xyz[0, when] += np.sqrt(1.5 * count / step * noise_psd("scird", Response(), np.array([3e-3]))[0, 0])
    np.savez(tmp_path / "data.npz", t=step * np.arange(count), X=xyz[0], Y=xyz[1], Z=xyz[2])
    settings = {"noise_model": "scird", "response": "tdi1", "orbit_position": 0, "measurement": "fisher"}
    summary = run(None, tmp_path, data_file=tmp_path / "data.npz", **settings, **BAND)[1]
    (warning,) = (one for one in summary["warnings"] if "glitch" in one)
    time = float(re.search(r"near the time (\S+) s", warning)[1])
    assert time == pytest.approx(step * when, abs=0.05 * step * count)


def test_a_glitch_that_no_template_fits_is_warned_of_with_its_time():
    """A spike comes at one time at all frequencies, which in a wide band no binary can imitate."""
    data = inject(
        empty_data(Response(), (3e-3, 3e-3 + 2048 / YEAR), "scird", channels=2), np.empty((0, 8)), 0
    )
    data = data.minus(3 * np.exp(-2j * np.pi * data.frequencies * 0.6 * YEAR) * np.ones((2, 1)))
    chirps, lines = find_chirps(data, lambda _: 700 / YEAR**2, data.frequencies[[0, -1]])
    assert chirps == []
    (warning,) = line_doubts(lines)
    assert float(re.search(r"near the time (\S+) s", warning)[1]) == pytest.approx(0.6 * YEAR, rel=0.02)
