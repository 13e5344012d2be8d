"""The likelihood of continuous waves in a pulsar array (Ellis 2013, eqs. 36 to 39)."""

import copy
import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from bilby import Likelihood
from bilby.core.prior import PriorDict

from gwplugins.core.errors import InputError
from gwplugins.core.hints import Proposal
from gwplugins.core.priors import as_prior
from gwplugins.pta.likelihood.array import PulsarArray
from gwplugins.pta.likelihood.coupling import Coupling
from gwplugins.pta.priors import default_priors
from gwplugins.pta.sampling.noise_posterior import (
    NoisePosterior,
    needs_chains,
    noise_posterior,
    typical_noise,
)
from gwplugins.pta.sampling.proposals import moves
from gwplugins.pta.signal.parameters import Evolution, SignalForm, distance_name, phase_name

logger = logging.getLogger("gwplugins")

_STEP = 1e-5
_NOISE_STEP = 0.05


class ArrayLikelihood(Likelihood):
    """What the likelihoods of an array share: the noise hypothesis, default priors and hints to samplers."""

    seeded = True
    """Whether `proposals` includes jumps to the peaks of Fe."""

    def __init__(self, array: PulsarArray, form: SignalForm, priors: Mapping[str, Any] | None) -> None:
        if not isinstance(array, PulsarArray):
            raise InputError(f"The likelihood needs a PulsarArray, not a {type(array).__name__}.")
        super().__init__()
        self.array, self.form = array, form
        self._given_priors = {name: as_prior(prior) for name, prior in (priors or {}).items()}
        self.meta_data = {"data_digest": array.digest, "reference_time": array.reference_time}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.array!r}, evolution={self.form.evolution!r})"

    def unseeded(self) -> Self:
        """A copy whose `proposals` leave out the jumps to the peaks of Fe."""
        twin = copy.copy(self)
        twin.seeded = False
        return twin

    def _all_priors(self, amplitude: str = "strain") -> PriorDict:
        priors = default_priors(self.form, self.array.pulsars, self.array.noise_parameters, amplitude)
        priors.update({name: prior for name, prior in self._given_priors.items() if name in priors})
        return priors

    def default_priors(self, amplitude: str = "strain") -> PriorDict:
        """Priors for all that is to be sampled: those given to the constructor, and defaults for the rest.

        ``amplitude`` is ``strain`` for ``log10_h`` or ``distance`` for ``log10_dist``.
        """
        priors = self._all_priors(amplitude)
        return PriorDict({name: priors[name] for name in priors if name not in self.marginalized_parameters})

    @property
    def costly_noise_evidence(self) -> bool:
        """Whether the first call of `noise_log_likelihood` samples the noise, which can take minutes."""
        return needs_chains(self.array) or bool(self.array.correlated and self.array.noise_parameters)

    @cached_property
    def noise_priors(self) -> dict[str, Any]:
        """The priors over which the noise hypothesis is averaged."""
        if missing := [name for name in self.array.noise_parameters if name not in self._given_priors]:
            logger.warning(
                f"The noise evidence uses the default priors of {' and '.join(missing[:2])}"
                f"{' and others' * (len(missing) > 2)}. "
                "If you sample with others, pass them to the likelihood too, or the Bayes factor will be wrong."
            )
        every = self._all_priors()
        return {name: every[name] for name in self.array.noise_parameters}

    @cached_property
    def noise_posterior(self) -> NoisePosterior:
        """The sampled noise without a source."""
        return noise_posterior(self.array, self.noise_priors)

    @cached_property
    def typical_noise(self) -> dict[str, float]:
        """Values of the sampled noise that fit the data without a source. They are quick to find."""
        return typical_noise(self.array.uncorrelated(), self.noise_priors)

    def noise_log_likelihood(self) -> float:
        """ln L of noise alone. Sampled noise is averaged over the constructor's priors."""
        return self.noise_posterior.log_evidence

    def pulsar_log_ratios(self, parameters: Mapping[str, float], state: Coupling) -> np.ndarray:
        """Each pulsar's share of `signal_log_ratio`, if they are uncorrelated."""
        return self.array.pulsar_log_ratios(self.form.signal(parameters), state)

    def signal_log_ratio(self, parameters: Mapping[str, float], state: Coupling) -> float:
        """ln L with the source less ln L without it, for the same noise (eq. 38)."""
        return self.array.log_likelihood_ratio(self.form.signal(parameters), state)

    def log_likelihood(self, parameters: Mapping[str, float]) -> float:
        """ln L, with the timing model marginalized. It is -inf for a binary that merges inside the data."""
        state = self.array.coupling(parameters)
        return self.array.noise_log_likelihood(state) + self.signal_log_ratio(parameters, state)

    def log_likelihood_ratio(self, parameters: Mapping[str, float]) -> float:
        """`log_likelihood` less `noise_log_likelihood`."""
        state = self.array.coupling(parameters)
        ratio = self.signal_log_ratio(parameters, state)
        if self.array.noise_parameters:
            ratio += self.array.noise_log_likelihood(state) - self.noise_log_likelihood()
        return ratio

    def parameter_blocks(self) -> list[list[str]]:
        """Groups of correlated parameters (section 3.1.3)."""
        groups = (
            ("cos_gwtheta", "gwphi"),
            ("log10_fgw", "phase0"),
            ("log10_mc", "log10_h", "log10_dist"),
            ("log10_h", "log10_dist", "phase0", "psi", "cos_inc"),
        )
        blocks = [[name + suffix for name in group] for suffix in self.form.suffixes for group in groups]
        noise = [self.array.spectra.common_names, *(one.names for one in self.array.spectra.processes)]
        return blocks + [list(names) for names in noise if names]

    def proposals(self, priors: PriorDict) -> list[tuple[Proposal, float]]:
        """Jumps to the peaks of Fe, and moves that keep the pulsar terms in phase with the data."""
        return moves(self.array, self.form, priors, self.typical_noise, self.seeded)


class FullLikelihood(ArrayLikelihood):
    """Continuous waves with a distance and a phase for every pulsar, as in Ellis (2013).

    Each source has ``cos_gwtheta``, ``gwphi``, ``log10_fgw``, ``log10_mc``, ``log10_h`` or ``log10_dist``,
    ``phase0``, ``psi`` and ``cos_inc``. With pulsar terms, each pulsar has ``<name>_p_dist`` (kpc) and, for
    each source, ``<name>_p_phase``. With several sources, their names end in ``_0``, ``_1``, ...

    Parameters
    ----------
    array
        The data and noise.
    priors
        Any priors that differ from `default_priors`. Those of sampled noise are needed here,
        because the noise hypothesis is averaged over them.
    pulsar_term
        False for the Earth term alone.
    evolution
        ``exact``, ``slow`` or ``constant``; see `gwplugins.pta.signal.parameters.SignalForm`.
    """

    def __init__(
        self,
        array: PulsarArray,
        priors: Mapping[str, Any] | None = None,
        pulsar_term: bool = True,
        evolution: Evolution = "exact",
        number_of_sources: int = 1,
    ) -> None:
        names = getattr(array, "names", ())
        super().__init__(array, SignalForm(names, pulsar_term, evolution, number_of_sources), priors)

    def snr_squared(self, parameters: Mapping[str, float]) -> np.ndarray:
        """Each pulsar's share of the squared SNR (eq. 41)."""
        return self.array.snr_squared(self.form.signal(parameters), self.array.coupling(parameters))

    def parameter_blocks(self) -> list[list[str]]:
        """Groups of correlated parameters: those of each source, and those of each pulsar."""
        pulsars = self.array.names if self.form.pulsar_term else ()
        own = [
            [distance_name(name), *(phase_name(name, end) for end in self.form.suffixes)] for name in pulsars
        ]
        return super().parameter_blocks() + own

    def fisher_matrix(self, parameters: Mapping[str, float], names: Sequence[str]) -> np.ndarray:
        """The Fisher matrix of ``names``. For the noise it is the curvature of the noise's ln L, if positive."""
        array, noise, state = self.array, self.array.noise_parameters, self.array.coupling(parameters)

        def vectors(name: str, step: float) -> np.ndarray:
            return array.vectors(
                self.form.signal({**parameters, name: parameters[name] + step}), state=state
            )[0]

        def gain(name: str, step: float) -> float:
            return array.coupling({**parameters, name: parameters[name] + step}).log_likelihood

        slopes = np.zeros((len(names), *array.pack.data.shape))
        curvatures = np.zeros(len(names))
        for index, name in enumerate(names):
            if name in noise:
                bend = 2 * state.log_likelihood - gain(name, _NOISE_STEP) - gain(name, -_NOISE_STEP)
                curvatures[index] = max(bend, 0.0) / _NOISE_STEP**2
                continue
            up = down = _STEP / 10 if name.startswith("log10_fgw") else _STEP
            if name.startswith("cos_gwtheta"):
                up, down = min(up, 1 - parameters[name]), min(down, 1 + parameters[name])
            slopes[index] = (vectors(name, up) - vectors(name, -down)) / (up + down)
        return array.gram(slopes, state) + np.diag(curvatures)
