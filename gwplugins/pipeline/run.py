"""One run, from an ini file to its outputs."""

import dataclasses
import logging
import shutil
import time
from pathlib import Path
from typing import Any

from bilby import Likelihood
from bilby.core.prior import PriorDict
from bilby.core.result import Result
from bilby.core.utils import random
from threadpoolctl import threadpool_limits

from gwplugins.core.analysis import Analysis
from gwplugins.core.findings import Findings
from gwplugins.core.storage.files import write_text
from gwplugins.core.storage.results import read_result, save_result
from gwplugins.pipeline.inis import complete_ini, option_texts
from gwplugins.pipeline.record import Outputs, Record, claim, with_seeds
from gwplugins.pipeline.reporting.presentation import own_files, present
from gwplugins.pipeline.reporting.report import versions
from gwplugins.pipeline.settings import Settings, parse_settings, read_entries
from gwplugins.pipeline.stages import Stages, derived_seed, likelihood_calls

logger = logging.getLogger("gwplugins")


def load(ini: str | Path | None = None, **overrides: Any) -> "Run":
    """Read an ini file and its data, and build the likelihood and priors.

    Parameters
    ----------
    ini
        The file. Without one, the overrides are all the settings.
    **overrides
        Any key, with underscores for dashes; a value is ini text or a Python value.
    """
    return Run(parse_settings(read_entries(ini, overrides)))


class Run:
    """A loaded analysis. `likelihood` and `priors` are ready for ``bilby.run_sampler``; `run` does it all."""

    def __init__(self, settings: Settings) -> None:
        started = time.monotonic()
        options = with_seeds(settings.options)
        random.seed(options.generation_seed)
        self.analysis: Analysis[Any] = settings.analysis_class(options)
        for note in settings.notes:
            self.analysis.note(note)
        self.outputs = Outputs.of(options)
        self.findings: Findings | None = None
        Stages(self.analysis).check()
        self._setup_seconds = time.monotonic() - started

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood that the sampler sees."""
        return self.analysis.likelihood

    @property
    def priors(self) -> PriorDict:
        """The priors that the sampler sees."""
        return self.analysis.priors

    def run(self, wait: float = 0) -> Result:
        """Sample, or resume, and write the outputs. A run that has finished is read back, not repeated.

        Parameters
        ----------
        wait
            The seconds to wait for another process that holds the label.
        """
        # Our kernels are small: BLAS threads only fight the worker processes for cores.
        with self.outputs.locked(wait), threadpool_limits(1):
            record = claim(self.analysis, self.outputs)
            result = self._finished_result(record)
            if result is None:
                self._infer(record)
                result = read_result(self.outputs["result.hdf5"])
            else:
                logger.info(f"{self.outputs['result.hdf5']} is finished; --overwrite would run it again.")
            wanted = ["summary.json", *["report.html"] * self.analysis.options.report]
            if not record.finished or not all(self.outputs[name].exists() for name in wanted):
                self.findings = present(self.analysis, result, self.outputs)
                self._tidy(record)
        return result

    def _finished_result(self, record: Record) -> Result | None:
        """The result on disk, unless it is an earlier run's that ``overwrite`` is about to replace."""
        path = self.outputs["result.hdf5"]
        if self.analysis.options.overwrite or not path.exists():
            return None
        result = read_result(path)
        return result if record.finished or result.meta_data.get("run_id") == record.identifier else None

    def _infer(self, record: Record) -> None:
        analysis, options = self.analysis, self.analysis.options
        started = time.monotonic() - self._setup_seconds - record.seconds
        if not self.outputs["result.hdf5"].exists():
            write_text(self.outputs["config_complete.ini"], complete_ini(options))
        stages = Stages(analysis)
        try:
            random.seed(options.sampling_seed)
            result = analysis.infer(stages)
            random.seed(derived_seed(options.sampling_seed, "postprocess"))
            result.label, result.outdir = options.label, options.outdir
            result.injection_parameters = analysis.truth or result.injection_parameters
            analysis.postprocess(result)
        except SystemExit:
            dataclasses.replace(record, seconds=time.monotonic() - started).write(self.outputs)
            raise
        result.num_likelihood_evaluations = max(stages.calls, likelihood_calls(result) or 0) or None
        meta_data = result.meta_data
        meta_data["likelihood"] = {**(meta_data.get("likelihood") or {}), "data_digest": analysis.data_digest}
        meta_data["warnings"] = list(dict.fromkeys([*meta_data.get("warnings", ()), *analysis.warnings]))
        meta_data.update(run_id=record.identifier, analysis=options.analysis, settings=option_texts(options))
        meta_data.update(notes=analysis.notes, versions=versions(), wall_seconds=time.monotonic() - started)
        meta_data["files"] = own_files(analysis, self.outputs)
        save_result(result, self.outputs["result.hdf5"])

    def _tidy(self, record: Record) -> None:
        dataclasses.replace(record, finished=True).write(self.outputs)
        for path in self.outputs["checkpoints"].iterdir():
            if path.is_dir():
                shutil.rmtree(path)
            elif path.name != "run.json":
                path.unlink()
