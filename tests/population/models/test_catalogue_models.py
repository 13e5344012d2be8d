"""The models of GWTC-3 and GWTC-4, the spline, the effective spins and the spectral siren."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM, Planck15, z_at_value
from bilby.hyper.model import Model as BilbyModel
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

import gwplugins
from gwplugins.population import Population, PopulationLikelihood, models
from gwplugins.population.models.naming import build_models
from gwplugins.population.numerics import effective_spins, expansion
from gwplugins.population.selection.campaign import Campaign
from gwplugins.population.simulate import MockDetectors, simulate_events
from tests.population import plain
from tests.population.plain import EFFECTIVE, GWTC4, PEAK, SPIN, SPLINE

GWTC3_PRIOR = """
alpha = Uniform(minimum=-4, maximum=12, name='alpha', latex_label='$\\\\alpha$')
lamb = Uniform(minimum=-10, maximum=10, name="lamb")
amax = 1
mu_chi = Uniform(minimum=0, maximum=1, name='mu_chi')
sigma_chi = Uniform(minimum=0.005, maximum=0.25, name='sigma_chi')
alpha_chi = Constraint(minimum=1, maximum=1e5)
beta_chi = Constraint(minimum=2, maximum=1e5)
xi_spin = Uniform(minimum=0, maximum=1, name='xi_spin')
sigma_spin = Uniform(minimum=1e-1, maximum=4e0, name='sigma_spin')
break_fraction = Uniform(0, 1)
gaussian_mass_maximum = 100.0
H0 = Uniform(50, 200)
Om0 = Uniform(0, 1)
w0 = Uniform(-1.5, -0.5)
"""


def masses(size=60):
    rng = np.random.default_rng(0)
    mass = np.concatenate([np.geomspace(2, 120, size), rng.uniform(5, 10, 15)])
    return {"mass_1": mass, "mass_ratio": np.minimum(rng.uniform(0.3, 1.3, mass.size), 1)}


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"delta_m_1": 0.0},
        {"delta_m_2": 0.0},
        {"mlow_2": 5.1, "delta_m_2": 1.0},
        {"lam_0": 1.0, "lam_1": 0.0},
    ],
)
def test_separate_tapers_match_quadrature(change):
    p, points = GWTC4 | change, masses()
    shares = {"lam": 1 - p["lam_0"], "lam_1": p["lam_1"] / (1 - p["lam_0"] or 1)}
    primary = plain.primary_density(p | shares | {"mmin": p["mlow_1"], "delta_m": p["delta_m_1"]})
    secondary = {"beta": p["beta"], "mmin": p["mlow_2"], "delta_m": p["delta_m_2"]}
    expected = [
        primary(m) and primary(m) * plain.ratio_density(q, m, secondary)
        for m, q in zip(*points.values(), strict=True)
    ]
    np.testing.assert_allclose(
        models.BrokenPowerLawTwoTapers()(points, **p), expected, rtol=5e-5, atol=1e-100
    )


@pytest.mark.parametrize("change", [{"mlow_2": 5.2}, {"lam_0": 0.6}, {"lam_0": 1.0}])
def test_impossible_gwtc4_masses_have_no_density(change):
    assert not models.BrokenPowerLawTwoTapers()(masses(), **GWTC4 | change).any()


@pytest.mark.parametrize(
    "change", [{}, {"mmax": 115.0, "delta_m": 0.0}, {"mmin": 2.0, "delta_m": 10.0, "alpha": 12.0}]
)
def test_spline_matches_quadrature(change):
    p, points, nodes = SPLINE | change, masses(), np.geomspace(2, 100, 20)
    spline = CubicSpline(np.log(nodes), [p[f"fmass{n}"] for n in range(20)])

    def shape(m):
        law = m ** -p["alpha"] * plain.taper(m, p["mmin"], p["delta_m"]) * (m <= p["mmax"])
        return law * np.exp(spline(np.log(min(m, 100))))

    norm = plain.integral(shape, p["mmin"], p["mmax"], [*nodes, p["mmin"] + p["delta_m"]])
    expected = [shape(m) / norm for m in points["mass_1"]]
    np.testing.assert_allclose(
        models.PowerLawSpline().marginal("mass_1", points["mass_1"], p), expected, rtol=1e-6, atol=1e-100
    )


@pytest.mark.parametrize("amax", [1.0, 0.8])
def test_spin_densities(amax):
    a, c = np.random.default_rng(0).random((2, 2, 50))
    points = {"a_1": a[0], "a_2": a[1], "cos_tilt_1": 2 * c[0] - 1, "cos_tilt_2": 2 * c[1] - 1}
    found = models.TruncatedNormalSpins()(points, mu_chi=0.1, sigma_chi=0.3, amax=amax)
    np.testing.assert_allclose(
        found, stats.truncnorm.pdf(a, -1 / 3, (amax - 0.1) / 0.3, 0.1, 0.3).prod(axis=0), rtol=1e-10
    )
    mean, variance = stats.beta.stats(1.6, 4.1, scale=amax)
    found = models.BetaSpinsByMoments()(points, mu_chi=mean, sigma_chi=variance, amax=amax)
    np.testing.assert_allclose(found, stats.beta.pdf(a, 1.6, 4.1, scale=amax).prod(axis=0), rtol=1e-10)
    assert models.BetaSpins().derived(SPIN | {"amax": amax}) == pytest.approx(
        {"mu_chi": mean, "sigma_chi": variance}
    )
    tilts = 0.3 / 4 + 0.7 * stats.truncnorm.pdf(2 * c - 1, -0.7 / 0.5, 1.3 / 0.5, -0.3, 0.5).prod(axis=0)
    np.testing.assert_allclose(
        models.FreeMeanTilts()(points, xi_spin=0.7, sigma_spin=0.5, mu_spin=-0.3), tilts, rtol=1e-10
    )


@pytest.mark.parametrize("change", [{}, {"spin_covariance": -0.95, "sigma_chi_eff": 0.8, "sigma_chi_p": 0.6}])
def test_effective_spins_match_the_bivariate_normal(change):
    mu_eff, sigma_eff, mu_p, sigma_p, rho = (p := EFFECTIVE | change).values()
    cross = rho * sigma_eff * sigma_p
    normal = stats.multivariate_normal([mu_eff, mu_p], [[sigma_eff**2, cross], [cross, sigma_p**2]])
    x = np.random.default_rng(0).uniform([-0.5, 0], [0.5, 1], (50, 2))
    points = {"chi_eff": x[:, 0], "chi_p": x[:, 1]}
    found = models.BivariateEffectiveSpins()(points, **p, rho=rho)
    widened = {name: p[name] * np.sqrt(1 + rho) for name in ("sigma_chi_eff", "sigma_chi_p")}
    np.testing.assert_allclose(models.GaussianEffectiveSpins()(points, **p | widened), found, rtol=1e-9)
    np.testing.assert_allclose(
        found, normal.pdf(x) / normal.cdf([1, 1], lower_limit=[-1, 0]), rtol=1e-6, atol=1e-200
    )


@pytest.mark.parametrize(
    ("ratio", "limits"), [(1.0, (0.99, 0.99)), (0.3, (1.0, 1.0)), (0.9, (0.4, 1.0)), (0.5, (0.9, 0.05))]
)
def test_priors_of_the_effective_spins_match_counting(ratio, limits):
    rng, size = np.random.default_rng(0), 400_000
    spins = {f"a_{n}": limit * rng.random(size) for n, limit in zip((1, 2), limits, strict=True)}
    spins |= {f"cos_tilt_{n}": rng.uniform(-1, 1, size) for n in (1, 2)} | {"mass_ratio": ratio}
    chi_eff = (spins["a_1"] * spins["cos_tilt_1"] + ratio * spins["a_2"] * spins["cos_tilt_2"]) / (1 + ratio)
    counts = np.histogram2d(chi_eff, effective_spins.chi_p(spins), 5, [[0, 0.5], [0.1, 0.85]])[0]
    x, y = np.meshgrid((np.arange(100) + 0.5) / 200, 0.1 + (np.arange(100) + 0.5) * 0.0075, indexing="ij")
    density = effective_spins.joint_density(x.ravel(), y.ravel(), np.full(x.size, ratio), *limits)
    expected = density.reshape(5, 20, 5, 20).mean(axis=(1, 3)) * 0.1 * 0.15 * size
    assert (np.abs(counts - expected) < 4 * np.sqrt(expected + 1)).all()
    grid = (np.arange(4000) + 0.5) / 4000
    for values, function, sides in (
        (np.abs(chi_eff), "chi_eff_density", 2),
        (effective_spins.chi_p(spins), "chi_p_density", 1),
    ):
        levels = (
            sides * np.cumsum(getattr(effective_spins, function)(grid, np.full(4000, ratio), *limits)) / 4000
        )
        assert stats.kstest(np.interp(values[:50_000], grid + 0.5 / 4000, levels), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("hubble", "matter"), [(70.0, 0.3), (15.0, 0.01), (190.0, 1.0)])
def test_expansion_matches_astropy(hubble, matter):
    cosmology = FlatLambdaCDM(hubble, matter)
    for z in (np.geomspace(1e-4, 100, 30), np.geomspace(1e-4, 100, 1000)):
        distance = cosmology.luminosity_distance(z).value
        np.testing.assert_allclose(
            expansion.stretch_at(np.log(distance), hubble, matter), np.log1p(z), rtol=3e-7
        )
        volume = 4e-9 * np.pi * cosmology.differential_comoving_volume(z).value
        np.testing.assert_allclose(expansion.volume_element(z, hubble, matter), volume, rtol=1e-7)


@pytest.fixture(scope="module")
def catalogue():
    population = Population(build_models(["gwtc4"], None, 1.5))
    events = simulate_events(population, GWTC4, np.random.default_rng(0), detections=6, samples=700)
    return events, Campaign(MockDetectors(), max_redshift=1.5).run(3000, 0)


@pytest.mark.parametrize("own_function", [False, True])
def test_siren_matches_a_sum_in_the_detector_frame(catalogue, own_function):
    (events, found), masses = catalogue, models.PowerLawPeak()
    point, cosmology = (
        PEAK | {"gamma": 2.7, "kappa": 5.6, "z_peak": 0.9, "H0": 45.0, "Om0": 0.4},
        FlatLambdaCDM(45, 0.4),
    )
    names, grid = ("mass_1_detector", "mass_ratio", "luminosity_distance"), np.geomspace(1e-4, 5, 3000)
    distances = cosmology.luminosity_distance(grid).value
    redshift, slope = CubicSpline(distances, grid), CubicSpline(grid, distances).derivative()

    def shape(z):
        psi = (1 + z) ** 2.7 / (1 + ((1 + z) / 1.9) ** 5.6) * (1 + 1.9**-5.6)
        return 4e-9 * np.pi * cosmology.differential_comoving_volume(z).value * psi / (1 + z) * (z <= 0.6)

    def log_mean(group):
        z = redshift(group.samples["luminosity_distance"])
        source = {
            "mass_1": group.samples["mass_1_detector"] / (1 + z),
            "mass_ratio": group.samples["mass_ratio"],
        }
        return logsumexp(
            group.log_offsets(names), b=masses(source, **PEAK) * shape(z) / volume / slope(z) / (1 + z)
        )

    def function(dataset, alpha):
        return masses(dataset, **PEAK | {"alpha": alpha})

    volume, siren = plain.integral(shape, 0, 0.6), models.SpectralSiren(models.MadauDickinsonRedshift(0.6))
    likelihood = PopulationLikelihood(events, [function if own_function else masses, siren], found, np.inf)
    likelihood.estimate(point | {"H0": 90.0})
    estimate = likelihood.estimate(point)
    np.testing.assert_allclose(estimate.event_log_means, [log_mean(event) for event in events], atol=1e-5)
    assert np.log(estimate.efficiency) == pytest.approx(log_mean(found), abs=1e-5)
    assert likelihood.exposure(point) == pytest.approx(volume, rel=1e-6)
    assert likelihood.log_likelihood(point | {"H0": -1.0}) == -np.inf
    stored = siren.to_stored_frame({"redshift": np.array([0.5]), "mass_1": np.array([30.0])}, point)
    expected = z_at_value(Planck15.luminosity_distance, cosmology.luminosity_distance(0.5)).value
    assert (stored["redshift"][0], stored["mass_1"][0]) == pytest.approx(
        (expected, 45 / (1 + expected)), rel=1e-6
    )


@pytest.mark.parametrize(
    ("entries", "point"),
    [
        (["gwtc4"], GWTC4 | {"amax": 0.9}),
        (["gwtc3"], PEAK | SPIN | {"mu_chi": 0.3, "sigma_chi": 0.03, "lamb": 2.0}),
        (
            ["power-law-spline", "madau-dickinson", "gaussian-effective-spins"],
            SPLINE | EFFECTIVE | {"gamma": 2, "kappa": 5, "z_peak": 1},
        ),
        (["power-law", "constant-rate"], PEAK | {"alpha": 190.0, "delta_m": 0.0}),
    ],
)
def test_one_pass_equals_the_product_of_the_densities(catalogue, entries, point):
    population = Population(build_models(entries, None, 1.5))
    likelihood = PopulationLikelihood(catalogue[0], population, catalogue[1], np.inf)
    groups, estimate = [*likelihood.events, likelihood.injections], likelihood.estimate(point)
    weights = [
        population.density(g.samples, point) * np.exp(g.log_offsets(population.columns)) for g in groups
    ]
    np.testing.assert_allclose(
        [*np.exp(estimate.event_log_means), estimate.efficiency], [w.sum() for w in weights], rtol=1e-9
    )
    np.testing.assert_allclose(
        likelihood.weights(point)[1], weights[-1] / weights[-1].sum(), rtol=1e-9, atol=1e-200
    )


def test_a_users_object_is_called_whole(catalogue):
    parts, point = [models.PowerLawPeak(), models.PowerLawRedshift(1.5)], PEAK | {"lamb": 2.0}

    class Halved(BilbyModel):
        def prob(self, data, **kwargs):
            return super().prob(data, **kwargs) / 2

    class Called(models.PowerLawPeak):
        def __call__(self, dataset, **parameters):
            return super().__call__(dataset, **parameters) / 2

    class Applied(models.PowerLawPeak):
        def apply(self, prepared, parameters, log_weight, factor):
            factor /= 2
            return super().apply(prepared, parameters, log_weight, factor)

    product = PopulationLikelihood(catalogue[0], BilbyModel(parts), catalogue[1])
    for whole in (Halved(parts), [Called(), parts[1]], [Applied(), parts[1]]):
        likelihood = PopulationLikelihood(catalogue[0], whole, catalogue[1])
        expected = product.estimate(point).event_log_means - np.log(2)
        np.testing.assert_allclose(likelihood.estimate(point).event_log_means, expected)
        assert likelihood.exposure(point) == product.exposure(point)


def test_priors_choose_the_form_of_a_model(tmp_path):
    (tmp_path / "gwtc3.prior").write_text(GWTC3_PRIOR)
    small = {
        "analysis": "population",
        "outdir": str(tmp_path),
        "number_of_events": 2,
        "samples_per_event": 20,
    }
    small |= {
        "generation_seed": 1,
        "prior_file": str(tmp_path / "gwtc3.prior"),
        "injection_dict": "{alpha: 2, lamb: 0}",
    }
    run = gwplugins.load(
        None, models="[power-law-peak, power-law-redshift, beta-spins, isotropic-gaussian-tilts]", **small
    )
    draws = run.priors.sample(2000)
    total = draws["mu_chi"] * (1 - draws["mu_chi"]) / draws["sigma_chi"] - 1
    assert 1 < (total * draws["mu_chi"]).min() < 1.05
    assert 2 < (total * (1 - draws["mu_chi"])).min() < 2.05
    assert any("mu_chi, sigma_chi" in text for text in gwplugins.load(None, **small).analysis.warnings)
    assert "H0" not in run.priors
    assert any("H0, Om0, w0" in text and "add spectral-siren" in text for text in run.analysis.warnings)
    small["injection_dict"] = "{alpha: 2, lamb: 0, H0: 70, Om0: 0.3}"
    siren = gwplugins.load(None, models="[gwtc3, spectral-siren]", **small)
    assert (siren.priors["H0"].minimum, siren.priors["Om0"].maximum) == (50, 1)
    assert any("gaussian_mass_maximum, w0" in text for text in siren.analysis.warnings)
    entries = ["broken-power-law-two-peaks", "madau-dickinson", "isotropic-gaussian-tilts"]
    kinds = [type(model) for model in build_models(entries, None, 2.0, ["mlow_1", "H0", "mu_spin"])]
    assert kinds == [models.BrokenPowerLawTwoTapers, models.SpectralSiren, models.FreeMeanTilts]


def test_gwtc4_default_priors_are_uniform_over_their_triangles():
    draws = Population(build_models(["gwtc4"], None, 2.0)).hyper_priors().sample(4000)
    assert (draws["mlow_2"] <= draws["mlow_1"]).all()
    assert np.mean([draws["lam_0"], draws["lam_1"]], axis=1) == pytest.approx([1 / 3] * 2, abs=0.02)
