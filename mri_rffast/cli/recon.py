"""`mri-rffast recon`."""

from typing import Annotated

from typer import Option

from mri_rffast.cli import options
from mri_rffast.cli.messages import print_json, print_table, progress_stages, say, warn
from mri_rffast.version import __version__

Output = Annotated[
    str,
    Option(
        "--output",
        "-o",
        callback=options.named,
        metavar="OUTPUT",
        help="A .nii.gz, .nii, .png, .npy, .cfl or .dcm file, or a folder for a DICOM series.",
    ),
]
ErrorMap = Annotated[
    str | None,
    Option(
        "--error-map",
        callback=options.named,
        metavar="FILE",
        help="Also write the predicted local error, as an image. It takes three times as long.",
    ),
]
Maps = Annotated[
    str | None,
    Option(
        "--maps",
        callback=options.named,
        metavar="FILE",
        help="Coil maps to use in place of ours: an array, or the output of BART's ecalib.",
    ),
]
SaveMaps = Annotated[
    str | None,
    Option(
        "--save-maps",
        callback=options.named,
        metavar="FILE",
        help="Also write the coil maps, as .npy or .cfl.",
    ),
]
KeepCoils = Annotated[
    bool, Option("--keep-coils", help="Write each coil's image, in place of their combination.")
]


def recon(
    source: options.Input,
    output: Output,
    acceleration: options.Acceleration = None,
    mask: options.MaskFile = None,
    lines: options.Lines = False,
    method: options.Method = "auto",
    seed: options.Seed = 0,
    add_phase: options.AddPhase = False,
    add_noise: options.AddNoise = 0.0,
    denoise: options.Denoise = False,
    joint: options.Joint = None,
    series: options.Series = None,
    plane: options.Plane = None,
    phase: options.PhaseFile = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    domain: options.Domain = None,
    magnitude: options.Magnitude = None,
    maps: Maps = None,
    save_maps: SaveMaps = None,
    keep_coils: KeepCoils = False,
    report: options.Report = None,
    error_map: ErrorMap = None,
    workers: options.Workers = None,
    as_json: options.Json = False,
) -> None:
    """Reconstruct a scan, or simulate a faster one.

    Undersampled k-space is reconstructed as it was measured. On an image or on fully sampled
    k-space, a faster scan is simulated, and its result is scored against the source.
    """
    from mri_rffast.workflow.job import Job, run_job
    from mri_rffast.workflow.settings import ScanSettings
    from mri_rffast.workflow.source import ReadOptions
    from mri_rffast.workflow.summary import fact_rows, score_rows

    reading = ReadOptions(
        series=series, plane=plane, phase=phase, variable=variable, axes=axes, domain=domain
    )
    settings = ScanSettings(
        acceleration=acceleration,
        mask=mask,
        lines=lines,
        method=method,
        seed=seed,
        add_phase=add_phase,
        add_noise=add_noise,
        denoise=denoise,
        joint=joint,
        maps=maps,
        keep_coils=keep_coils,
    )
    job = Job(source, output, reading, settings, magnitude, report, error_map, save_maps)
    with progress_stages() as stages:
        summary = run_job(job, workers, stages)
    if as_json:
        files = {"input": source, "output": output, "report": report, "error_map": error_map}
        print_json({"version": __version__, **files, "save_maps": save_maps, **summary.as_dict()})
    else:
        written = ", ".join(filter(None, (output, error_map, save_maps, report)))
        print_table([*fact_rows(summary), ("Wrote", written)])
        if rows := score_rows(summary):
            say()
            print_table(rows)
        for line in summary.notes:
            say(f"note: {line}")
    for line in summary.warnings:
        warn(line)
