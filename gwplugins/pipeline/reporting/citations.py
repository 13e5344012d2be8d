"""The papers and software that a run should cite."""

from typing import Any

from gwplugins import __version__
from gwplugins.core.analysis import Analysis
from gwplugins.core.findings import Section
from gwplugins.core.registry import sampler_name

_SAMPLERS = {
    "dynesty": "Speagle 2020, MNRAS 493, 3132 (arXiv:1904.02180): dynesty",
    "emcee": "Foreman-Mackey et al. 2013, PASP 125, 306 (arXiv:1202.3665): emcee",
    "ptemcee": "Vousden, Farr and Mandel 2016, MNRAS 455, 1919 (arXiv:1501.05823): ptemcee",
    "bilby_mcmc": "Ashton and Talbot 2021, MNRAS 507, 2037 (arXiv:2106.08730): Bilby-MCMC",
    "nautilus": "Lange 2023, MNRAS 525, 3181 (arXiv:2306.16923): Nautilus",
    "arms_gibbs": "Christensen and Meyer 1998, Phys. Rev. D 58, 082001: the Gibbs sampler",
    "annealed_mcmc": "Cornish and Crowder 2005, Phys. Rev. D 72, 043005: the annealed sampler",
    "adaptive_ptmcmc": "Ellis 2013, Class. Quantum Grav. 30, 224004: the tempered sampler",
}


def citations(analysis: Analysis[Any], sampler: str | None) -> Section:
    """The report's list: this package, Bilby, the sampler that made the result, and the analysis's own."""
    # Bilby records a sampler by its class, whose name has no underscores.
    used = sampler_name(sampler or "").replace("_", "")
    entries = [
        f"gwplugins {__version__}: see CITATION.cff in its source",
        "Ashton et al. 2019, ApJS 241, 27 (arXiv:1811.02042): Bilby",
        *(entry for name, entry in _SAMPLERS.items() if name.replace("_", "") == used),
        *analysis.citations(),
    ]
    return Section("What to cite", list(dict.fromkeys(entries)))
