"""The pulsar-timing likelihoods beside enterprise's, their scaling, and the time to a finished posterior.

    python benchmarks/pta.py [calls] [toas] [scaling] [fornax] [epta]

With no names, all five parts run. ``calls`` needs enterprise and enterprise_extensions for the comparison. The
25 EPTA pulsars come from GWPLUGINS_TEST_DATA. Each whole run is a process of its own on two cores, timed from its
start to its exit; kernels are compiled beforehand.
"""

import argparse
import importlib.util
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from gwplugins.pta import (
    FORNAX_SOURCE,
    CommonProcess,
    FullLikelihood,
    MarginalizedLikelihood,
    NoiseConventions,
    PulsarArray,
    ideal_array,
    read_pulsars,
    simulate_noise,
)
from gwplugins.pta.noise.keys import read_noise

ROOT = Path(__file__).resolve().parent.parent
PARTS = ("calls", "toas", "scaling", "fornax", "epta")


def epta_files():
    return sorted((Path(os.environ["GWPLUGINS_TEST_DATA"]) / "data" / "epta_dr2").glob("*.feather"))


def points(likelihood, frequency, count):
    """Different sources in the top tenth of the band, where calls cost most, and near the limit of detection."""
    rng = np.random.default_rng(1)
    columns = {name: prior.rescale(rng.random(count)) for name, prior in likelihood.default_priors().items()}
    columns["log10_fgw"] = np.log10(frequency * rng.uniform(0.9, 1, count))
    columns["log10_mc"], columns["log10_h"] = rng.uniform(7, 8.7, count), rng.uniform(-15, -13.7, count)
    return [dict(zip(columns, row, strict=True)) for row in np.transpose(list(columns.values())).tolist()]


def seconds_per_call(function, arguments):
    """The mean over points that all differ, so that nothing is served from a cache."""
    function(arguments[0])
    start = time.perf_counter()
    for argument in arguments[1:]:
        function(argument)
    return (time.perf_counter() - start) / (len(arguments) - 1)


def cost(likelihood, frequency, count=2000):
    return seconds_per_call(likelihood.log_likelihood_ratio, points(likelihood, frequency, count))


def calls():
    start = time.perf_counter()
    pulsars = read_pulsars(epta_files())
    reading = read_noise(pulsars)
    full = FullLikelihood(PulsarArray(pulsars, reading, maximum_frequency=3e-8))
    seconds, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{full.array}: set-up {seconds:.1f} s (target 20), peak memory {memory:.2f} GB (target 2)")
    ours = cost(full, 3e-8, 10000)
    print(f"pta-full up to 30 nHz: {ours * 1e6:.1f} us a call")
    if importlib.util.find_spec("enterprise_extensions"):
        sys.path.append(str(ROOT))
        from tests.pta import peer

        objects, sources = peer.enterprise_pulsars(epta_files()), points(full, 3e-8, 30)
        model = peer.enterprise_array(objects, full.array.reference_time)
        # enterprise takes the files' EQUAD keys at their word, where we infer that they are TempoNest's.
        literal = NoiseConventions(equad="t2equad")
        same = FullLikelihood(PulsarArray(pulsars, conventions=literal, maximum_frequency=3e-8))
        arguments = [peer.enterprise_parameters(source, objects) for source in sources]
        theirs = seconds_per_call(model.get_lnlikelihood, arguments)
        gaps = [
            model.get_lnlikelihood(x) - same.log_likelihood(y)
            for x, y in zip(arguments[:8], sources, strict=False)
        ]
        print(f"enterprise: {theirs * 1e3:.1f} ms a call, {theirs / ours:.0f} times ours (target 200)")
        print(f"  ln L differs by a constant, to within {np.ptp(gaps):.1e}")
    else:
        print("enterprise is not installed, so there is no comparison")


def more_toas():
    pulsars = read_pulsars(epta_files())
    reading = read_noise(pulsars)
    full = FullLikelihood(PulsarArray(pulsars, reading, maximum_frequency=3e-8))

    def tenfold(pulsar):
        names = ("residuals", "errors", "frequencies", "backends", "design")
        toas = np.repeat(pulsar.toas, 10) + np.tile(60.0 * np.arange(10), len(pulsar.toas))
        return replace(
            pulsar, toas=toas, **{name: np.repeat(getattr(pulsar, name), 10, axis=0) for name in names}
        )

    large = FullLikelihood(PulsarArray(list(map(tenfold, pulsars)), reading, maximum_frequency=3e-8))
    small, big = np.median([(cost(full, 3e-8), cost(large, 3e-8)) for _ in range(5)], axis=0)
    print(f"{large.array}: {big * 1e6:.1f} us a call, {big / small:.2f} times as much (target 1)")


def scaling():
    logging.getLogger("gwplugins").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    real, ideal = read_pulsars(epta_files()), simulate_noise(ideal_array(rng, 100), rng)
    readings = {"EPTA": (real, read_noise(real)), "100 ideal": (ideal, read_noise(ideal))}
    cases = [(name, frequency, None) for name in readings for frequency in (3e-8, 1e-7, 3e-7)]
    cases += [("EPTA", 3e-8, CommonProcess("uncorrelated", None, None, count)) for count in (10, 30)]
    cases += [("EPTA", 3e-8, CommonProcess("hellings-downs", -14.6, components=count)) for count in (10, 30)]
    print(
        f"{'pulsars':10} {'nHz':>4} {'common process':22} {'set-up (s)':>10} {'full (us)':>10} {'integrated (us)':>16}"
    )
    for name, frequency, common in cases:
        start = time.perf_counter()
        array = PulsarArray(*readings[name], common=common, maximum_frequency=frequency)
        seconds = time.perf_counter() - start
        full = f"{cost(FullLikelihood(array), frequency, 400) * 1e6:.0f}"
        integrated = (
            "-" if array.correlated else f"{cost(MarginalizedLikelihood(array), frequency, 60) * 1e6:.0f}"
        )
        label = (
            f"{'fixed HD' if array.correlated else 'sampled'}, {common.components} modes"
            if common
            else "none"
        )
        print(
            f"{name:10} {frequency * 1e9:4.0f} {label:22} {seconds:10.1f} {full:>10} {integrated:>16}",
            flush=True,
        )


def whole_run(example, minutes):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gwplugins", "run", ROOT / "examples" / f"pta_{example}.ini"]
        start = time.perf_counter()
        subprocess.run([*command, "--outdir", folder], check=True, capture_output=True)
        print(
            f"pta_{example}.ini: {(time.perf_counter() - start) / 60:.1f} minutes (target {minutes})",
            flush=True,
        )


def compile_kernels():
    array = PulsarArray(ideal_array(np.random.default_rng(0), 2), common=CommonProcess())
    integrated, source = MarginalizedLikelihood(array), {**FORNAX_SOURCE, "gw_log10_A": -15.0}
    FullLikelihood(array).log_likelihood(source | integrated.reconstruct(source, np.random.default_rng(0)))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}")
    compile_kernels()
    actions = {"calls": calls, "toas": more_toas, "scaling": scaling}
    actions |= {"fornax": lambda: whole_run("fornax", 10), "epta": lambda: whole_run("epta", 20)}
    for part in parts:
        if part == "fornax" or "GWPLUGINS_TEST_DATA" in os.environ:
            actions[part]()
        else:
            print(f"{part} is skipped: GWPLUGINS_TEST_DATA is not set")


if __name__ == "__main__":
    main()
