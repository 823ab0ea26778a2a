"""Train real PyTorch jobs over the circuits that the operator sets, and hold the predictions to them. It needs root."""

import argparse
import signal
import sys
from pathlib import Path

from testbed.cluster.programs import SetupError
from testbed.emulator import report
from testbed.emulator.calibration import calibrate, port_rate
from testbed.emulator.closed_loop import PROFILE_ERROR, close_loop
from testbed.emulator.fabric import emulated_fabric
from testbed.emulator.jobs import ALL_TO_ALL, GATHER, PAIR, SHARED_RING, ZERO_BUBBLE
from testbed.emulator.neighbours import RING, live_through
from testbed.emulator.topologies import Outcome, outcomes
from testbed.emulator.training import TrainingFailed

_JOBS = {job.name: job for job in (PAIR, SHARED_RING, GATHER, ZERO_BUBBLE, ALL_TO_ALL)}
_STEPS_PER_PERIOD = 6


def _progress(outcome: Outcome) -> str:
    measured = outcome.measured
    return (
        f"{outcome.job}, {outcome.ports_per_gpu:g} ports per GPU, {outcome.algorithm}: circuits {outcome.circuits}, "
        f"predicted {measured.predicted_seconds:.3f} s, measured {measured.seconds:.3f} s "
        f"({measured.time_error:+.1%}), bytes {measured.bytes_error:+.1%}"
    )


def _run(names: list[str], output: Path) -> list[str]:
    """Returns what missed its target."""
    found = []
    with emulated_fabric() as fabric:
        rate = port_rate(fabric.plane)
        calibrations = {_JOBS[name]: calibrate(fabric, _JOBS[name], rate) for name in names}
        for outcome in outcomes(fabric, calibrations):
            print(_progress(outcome), file=sys.stderr)
            found.append(outcome)
        story = live_through(fabric, calibrate(fabric, RING, rate), _STEPS_PER_PERIOD)
        loops = [close_loop(fabric, rate, error) for error in (-PROFILE_ERROR, PROFILE_ERROR)]
    text = "\n".join([*report.tables(calibrations, found, story), *report.loop_table(loops)]) + "\n"
    output.mkdir(parents=True, exist_ok=True)
    (output / "emulation.md").write_text(text)
    report.plot(found, story, output / "emulation.png")
    print(f"{text}\nThe tables and a plot are in {output}.")
    missed = [
        each for each in found if max(abs(each.measured.time_error), abs(each.measured.bytes_error)) > report.TOLERANCE
    ]
    misses = [_progress(each) for each in missed]
    cuts = list(story.cuts)
    for loop in loops:
        cuts += loop.cuts
        if abs(loop.error_after) > report.TOLERANCE:
            misses.append(f"the prediction from a measured profile is {loop.error_after:+.1%} off")
    return [*misses, *(f"{lane} was cut under its traffic" for lane in cuts)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m testbed.emulator", description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=_JOBS, default=list(_JOBS), help="whose topologies to measure")
    parser.add_argument("--output", type=Path, default=Path("build/emulation"), help="default: %(default)s")
    arguments = parser.parse_args()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        missed = _run(arguments.jobs, arguments.output)
    except (SetupError, TrainingFailed, TimeoutError) as error:
        sys.exit(f"error: {error}")
    sys.exit("\n".join(f"MISSED: {each}" for each in missed) or None)


if __name__ == "__main__":
    main()
