"""What a release wrote still opens whole. Each archive here was made by `make_files.py` at the commit that names it."""

import json
import tarfile
from pathlib import Path

import bilby
import h5py
import numpy as np
import pandas as pd
import pytest
from gwplugins.core.tables import read_numbers

import gwplugins
from gwplugins.pipeline.inis import option_texts
from tests.promises.make_files import FINISHED, UNFINISHED


@pytest.fixture(
    autouse=True, params=sorted(Path(__file__).parent.glob("*.tar.xz")), ids=lambda path: path.name[:7]
)
def release(request, tmp_path, monkeypatch):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", FINISHED)
def test_a_result_opens_whole_and_agrees_with_its_summary(name):
    path = f"finished/{name}_result.hdf5"
    result, stock = gwplugins.read_result(path), bilby.read_in_result(path)
    pd.testing.assert_frame_equal(result.posterior, stock.posterior, check_like=True)
    assert result.meta_data.keys() >= stock.meta_data.keys() and result.priors.keys() == stock.priors.keys()
    originals = result.meta_data.get("original_priors", {})
    assert bool(originals) == (name == "pta")
    for key, prior in result.priors.items():
        assert repr(prior) == originals.get(key, repr(stock.priors[key]))
    summary = json.loads(Path(f"finished/{name}_summary.json").read_text())
    medians = {key: entry["median"] for key, entry in summary["parameters"].items()}
    assert medians and result.posterior[list(medians)].median().to_dict() == pytest.approx(
        medians, rel=1e-12, abs=0
    )


@pytest.mark.parametrize("name", FINISHED)
def test_a_complete_ini_keeps_its_values_and_the_result_gives_its_report(name):
    """The analysis is handed the stored result directly: a hash of simulated data can differ between processors."""
    from gwplugins.pipeline.reporting.presentation import present

    run = gwplugins.load(f"finished/{name}_config_complete.ini", report=True)
    result = gwplugins.read_result(f"finished/{name}_result.hdf5")
    assert (
        option_texts(run.analysis.options).items()
        >= (result.meta_data["settings"] | {"report": "True"}).items()
    )
    before = json.loads(run.outputs["summary.json"].read_text())
    present(run.analysis, result, run.outputs)
    after = json.loads(run.outputs["summary.json"].read_text())
    assert after.keys() >= before.keys() and after["parameters"] == before["parameters"]
    assert "image/png" in run.outputs["report.html"].read_text()


@pytest.mark.validate
@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_is_recognized(name):
    """This needs the same bits in the simulated data, and so a processor with AVX-512, as the files' had."""
    stored = gwplugins.read_result(f"finished/{name}_result.hdf5")
    assert gwplugins.load(f"finished/{name}_config_complete.ini").run().posterior.equals(stored.posterior)


@pytest.mark.parametrize("sampler", UNFINISHED)
def test_an_unfinished_run_resumes(sampler, monkeypatch):
    ini, read = f"unfinished/{sampler}_config_complete.ini", []
    (checkpoint,) = Path(f"unfinished/{sampler}_checkpoints").rglob("*.npz")
    load = np.load
    monkeypatch.setattr(np, "load", lambda path, **options: read.append(Path(path)) or load(path, **options))
    distances = gwplugins.load(ini).run().posterior["luminosity_distance"]
    assert checkpoint in read
    # The quadrature gives 688.8 and 166.5 Mpc, and 100 effective samples fix the mean to 17.
    assert (distances.mean(), distances.std()) == pytest.approx((688.8, 166.5), abs=50)


def test_a_catalogue_is_read_as_injections():
    (row,) = pd.read_csv("finished/lisa_catalogue.csv", comment="#").to_dict("records")
    changes = {"injection_dict": {}, "injection_file": "finished/lisa_catalogue.csv", "label": "again"}
    truth = gwplugins.load("finished/lisa_config_complete.ini", **changes).analysis.truth
    assert len(truth) == 8 and truth == pytest.approx({key: row[key] for key in truth}, rel=1e-12, abs=0)


def test_an_injection_set_is_read():
    injections = gwplugins.population.read_injections("finished/injections.hdf5")
    with h5py.File("finished/injections.hdf5") as file:
        assert (len(injections), injections.total) == (40, file.attrs["total_generated"])
        np.testing.assert_array_equal(injections.samples["mass_1"], file["mass_1"])


def test_the_maps_are_read():
    assert read_numbers("finished/pta_skymap.csv", 3)[:, 2].sum() == pytest.approx(1)
    priors = gwplugins.forecast.map_priors("finished/forecast_map.json")
    posterior = gwplugins.read_result("finished/forecast_result.hdf5").posterior
    drawn = pd.DataFrame(priors.sample(500))
    assert drawn["alpha"].mean() == pytest.approx(
        posterior["alpha"].mean(), abs=0.3 * posterior["alpha"].std()
    )
