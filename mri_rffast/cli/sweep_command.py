"""`mri-rffast sweep`."""

from typing import Annotated

from typer import Argument, Exit, Option

from mri_rffast.cli import options
from mri_rffast.cli.messages import (
    complain,
    note,
    print_json,
    print_table,
    progress_stages,
    say,
    warn,
)
from mri_rffast.report.wording import percent, times
from mri_rffast.version import __version__

NONE_MEETS_THE_ERROR = 1

Pilot = Annotated[
    str,
    Argument(metavar="INPUT", callback=options.named, help="A fully sampled scan, as a pilot."),
]
MaxError = Annotated[
    float | None,
    Option("--max-error", metavar="SHARE", help="Find the fastest mask within it, such as 0.08."),
]
Output = Annotated[
    str | None,
    Option(
        "--output",
        "-o",
        callback=options.named,
        metavar="MASK",
        help="Save that mask, fitted to the pilot, in any format of the mask command.",
    ),
]


def sweep(
    source: Pilot,
    max_error: MaxError = None,
    output: Output = None,
    lines: options.Lines = False,
    seed: options.Seed = 0,
    add_phase: options.AddPhase = False,
    add_noise: options.AddNoise = 0.0,
    denoise: options.Denoise = False,
    joint: Annotated[
        bool, Option("--joint", help="Give each frame or echo its own mask, and join them.")
    ] = False,
    series: options.Series = None,
    plane: options.Plane = None,
    phase: options.PhaseFile = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    domain: options.Domain = None,
    report: options.Report = None,
    workers: options.Workers = None,
    as_json: options.Json = False,
) -> None:
    """Find how much faster a scan may be.

    A range of accelerations is simulated on a few planes of a pilot scan. Each is scored beside a
    scan of lower resolution that takes as long, and with coils beside regular lines.
    """
    from mri_rffast.workflow.settings import ScanSettings
    from mri_rffast.workflow.source import ReadOptions
    from mri_rffast.workflow.sweep.curves import sweep_facts, sweep_rows
    from mri_rffast.workflow.sweep.pilot import SweepJob, run_sweep

    reading = ReadOptions(
        series=series, plane=plane, phase=phase, variable=variable, axes=axes, domain=domain
    )
    settings = ScanSettings(
        lines=lines,
        seed=seed,
        add_phase=add_phase,
        add_noise=add_noise,
        denoise=denoise,
        joint=joint,
    )
    job = SweepJob(source, reading, settings, max_error, output, report)
    with progress_stages() as stages:
        found = run_sweep(job, workers, stages)
    has_failed = max_error is not None and found.chosen is None
    written = {"output": output, "report": report}
    if has_failed:
        written = dict.fromkeys(written)
    if as_json:
        print_json({"version": __version__, "input": source, **written, **found.as_dict()})
    else:
        names = ", ".join(filter(None, written.values()))
        print_table([*sweep_facts(found), *([("Wrote", names)] if names else [])])
        say()
        print_table(sweep_rows(found))
        for line in found.notes:
            say(f"note: {line}")
    for line in found.warnings:
        warn(line)
    if has_failed:
        best = min(found.trials, key=lambda trial: trial.error)
        complain(
            f"no mask meets an error of {percent(max_error)}, so nothing is written; "
            f"the least is {percent(best.error)}, at {times(best.acceleration)}"
        )
        raise Exit(NONE_MEETS_THE_ERROR)
    if output and output.lower().endswith(".seq"):
        note("these sequences have not run on hardware; do your site's own safety checks first")
