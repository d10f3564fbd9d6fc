"""`mri-rffast mask`: design a mask, and save it as an array, a table or a sequence."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option

from mri_rffast.cli import options
from mri_rffast.cli.messages import note, print_json, print_table, progress_bar, warn
from mri_rffast.cli.options import Json, named
from mri_rffast.errors import RffastError
from mri_rffast.report.wording import count

if TYPE_CHECKING:
    from mri_rffast.sampling.mask import Mask
    from mri_rffast.workflow.fitting import Fit

# Siemens' receivers take samples in fours.
ADC_MULTIPLE = 4


def _option(flag: str, metavar: str, text: str) -> Any:
    return Option(flag, metavar=metavar, help=text)


def _echo_times(text: str) -> float | tuple[float, ...]:
    try:
        times = tuple(map(float, text.split(",")))
    except ValueError:
        raise BadParameter(f"it is milliseconds, such as 4 or 4,8,12; got {text!r}") from None
    return times if len(times) > 1 else times[0]


def mask(
    matrix: Annotated[str, Argument(metavar="NYxNX", help="Such as 256x256; NY counts the lines.")],
    output: Annotated[
        str,
        Option(
            "-o",
            "--output",
            callback=named,
            metavar="OUTPUT",
            help="A mask (.json, .npy, .png, .cfl, .mat), a table (.csv, .txt) or a Pulseq .seq.",
        ),
    ],
    acceleration: Annotated[
        float | None, _option("--accel", "R", "All grid points over those acquired (default 4).")
    ] = None,
    lines: Annotated[
        bool, Option("--lines", help="Whole lines, for a 2D scan. Points are a 3D scan's ky-kz.")
    ] = False,
    paper: Annotated[bool, Option("--paper", help="The paper's mask, about 60%.")] = False,
    coils: Annotated[
        int | None, _option("--coils", "N", "Suit the density to so many receive coils (1).")
    ] = None,
    pilot: Annotated[
        str | None,
        Option(
            "--fit",
            callback=named,
            metavar="PILOT",
            help="Fit the density to a fully sampled scan of the same protocol.",
        ),
    ] = None,
    pattern: Annotated[
        str | None,
        _option("--pattern", "NAME", "A usual mask: regular, caipirinha, poisson or random."),
    ] = None,
    frames: Annotated[
        int, _option("--frames", "N", "Masks for a series, which cover k-space between them.")
    ] = 1,
    seed: Annotated[int, _option("--seed", "N", "Picks the shifts.")] = 0,
    centre: Annotated[
        str | None, _option("--centre", "N[xM]", "The fully sampled centre (default 24).")
    ] = None,
    elliptical: Annotated[bool, Option("--elliptical", help="Leave out the corners.")] = False,
    partial_fourier: Annotated[
        str | None, _option("--partial-fourier", "SHARE", "Of the lines, such as 0.75 or 6/8.")
    ] = None,
    order: Annotated[
        str | None, _option("--order", "NAME", "linear (default), centre-out or smooth.")
    ] = None,
    train_length: Annotated[
        int | None, _option("--train-length", "N", "Sort the readouts into echo trains of N.")
    ] = None,
    tr: Annotated[
        float | None, _option("--tr", "MS", "Repetition time (10), or from train to train (2500).")
    ] = None,
    te: Annotated[
        float | None,  # Or a tuple of them, which typer cannot be told.
        Option(
            "--te",
            metavar="MS",
            parser=_echo_times,
            help=".seq: echo time (shortest), or several, such as 4,8,12.",
        ),
    ] = None,
    ti: Annotated[
        float | None, _option("--ti", "MS", ".seq: an MPRAGE's inversion time, to the centre.")
    ] = None,
    fov: Annotated[
        str | None, _option("--fov", "MM", ".seq: field of view, one number or X,Y[,Z] (256).")
    ] = None,
    readout: Annotated[
        int | None, _option("--readout", "N", ".seq: samples in a 3D readout (the longer side).")
    ] = None,
    flip_angle: Annotated[
        float | None, _option("--flip-angle", "DEG", ".seq: flip angle (10).")
    ] = None,
    bandwidth: Annotated[
        float | None, _option("--bandwidth", "HZ", ".seq: per pixel (about 330).")
    ] = None,
    max_gradient: Annotated[
        float | None, _option("--max-gradient", "G", ".seq: mT/m on each axis (28).")
    ] = None,
    max_slew: Annotated[
        float | None, _option("--max-slew", "S", ".seq: T/m/s on each axis (100).")
    ] = None,
    slices: Annotated[int | None, _option("--slices", "N", ".seq: of a 2D scan (1).")] = None,
    thickness: Annotated[
        float | None, _option("--thickness", "MM", ".seq: of a slice (5) or the slab (85% of Z).")
    ] = None,
    gap: Annotated[float | None, _option("--gap", "MM", ".seq: between slices (0).")] = None,
    dummy_shots: Annotated[
        int | None, _option("--dummy-shots", "N", ".seq: TRs before data (to the steady state).")
    ] = None,
    noise_scans: Annotated[
        int | None, _option("--noise-scans", "N", ".seq: readouts without a pulse (8).")
    ] = None,
    pulseq_version: Annotated[
        str | None, _option("--pulseq-version", "V", ".seq: 1.5.0 (default) or 1.4.1.")
    ] = None,
    series: options.Series = None,
    plane: options.Plane = None,
    phase: options.PhaseFile = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    domain: options.Domain = None,
    as_json: Json = False,
) -> None:
    """Design a mask, for simulations or for a scanner.

    It is saved as an array, an acquisition table or a Pulseq sequence.
    """
    from mri_rffast.sampling.standard import LINE_PATTERNS
    from mri_rffast.scanner.export import check_export, export_mask

    shape = _numbers(matrix, int, (2,), "the matrix is two whole numbers, such as 256x192")
    design = _given(
        n_frames=None if frames == 1 else frames,
        acceleration=acceleration,
        lines=lines or None,
        coils=coils,
        centre=_numbers(centre, int, (1, 2), "--centre is a number, or such as 24x16"),
        elliptical=elliptical or None,
        partial_fourier=None if partial_fourier is None else _share(partial_fourier),
    )
    protocol = _given(
        fov=_numbers(fov, float, (1, 2, 3), "--fov is millimetres: one number, or X,Y[,Z]"),
        readout=readout,
        tr=tr,
        te=te,
        ti=ti,
        flip_angle=flip_angle,
        bandwidth=bandwidth,
        max_gradient=max_gradient,
        max_slew=max_slew,
        slices=slices,
        thickness=thickness,
        gap=gap,
        dummy_shots=dummy_shots,
        noise_scans=noise_scans,
        pulseq_version=pulseq_version,
    )
    reading = _given(
        series=series, plane=plane, phase=phase, variable=variable, axes=axes, domain=domain
    )
    check_export(output, order, protocol)
    if pilot is None:
        if reading:
            raise RffastError(f"--{next(iter(reading))} is for reading a pilot; add --fit PILOT")
        fit, masks = None, _design(shape, paper, pattern, seed, design)
    else:
        rivals = _given(paper=paper or None, pattern=pattern, coils=coils)
        _refuse(rivals, (), "a fit takes its density and its coils from the pilot", "--fit")
        fit = _fit(shape, pilot, reading, output, seed, design)
        masks = fit.masks
    lines = lines or pattern in LINE_PATTERNS
    facts = export_mask(masks, output, order, lines, protocol, train_length)
    facts["fit"] = fit and {"gain": fit.gain, "n_planes": fit.n_planes, "n_coils": fit.n_coils}
    if as_json:
        print_json(facts)
    else:
        print_table(_rows(facts))
    for line in fit.notes if fit else ():
        note(line)
    for line in fit.warnings if fit else ():
        warn(line)
    if pattern in ("regular", "caipirinha") and facts["acceleration"] < (acceleration or 4):
        note(f"the centre comes on top of the pattern, so it reaches {facts['acceleration']:.2f}x")
    if sequence := facts["sequence"]:
        note("these sequences have not run on hardware; do your site's own safety checks first")
        if sequence["readout"] % ADC_MULTIPLE:
            note(f"Siemens scanners need a readout that is a multiple of {ADC_MULTIPLE} samples")


def _design(
    shape: tuple[int, int], paper: bool, pattern: str | None, seed: int, design: dict[str, Any]
) -> tuple["Mask", ...]:
    from mri_rffast.sampling.design import design_masks
    from mri_rffast.sampling.paper import paper_mask
    from mri_rffast.sampling.standard import LINE_PATTERNS, PATTERNS, standard_mask

    if paper:
        _refuse(design | _given(pattern=pattern), (), "the paper's mask is fixed", "--paper")
        return (paper_mask(shape, seed=seed),)
    if pattern is None:
        return design_masks(shape, design.pop("n_frames", 1), seed=seed, **design)
    if pattern in LINE_PATTERNS or pattern not in PATTERNS:
        design.pop("lines", None)
    _refuse(design, ("acceleration", "centre"), f"the pattern {pattern} is fixed", "--pattern")
    return (standard_mask(shape, pattern, seed=seed, **design),)


def _fit(
    shape: tuple[int, int],
    pilot: str,
    reading: dict[str, Any],
    output: str,
    seed: int,
    design: dict[str, Any],
) -> "Fit":
    from mri_rffast.atomic import check_destination
    from mri_rffast.io.writing import protect_inputs
    from mri_rffast.workflow.fitting import fit_masks
    from mri_rffast.workflow.planes import plane_shape
    from mri_rffast.workflow.source import ReadOptions, input_paths, read_source
    from mri_rffast.workflow.stages import FITTING

    check_destination(output)
    scan = read_source(pilot, ReadOptions(**reading))
    protect_inputs(output, input_paths(pilot, ReadOptions(**reading), scan))
    if plane_shape(scan) != shape:
        found = "x".join(map(str, plane_shape(scan)))
        raise RffastError(f"{pilot}: its planes are {found}; give that as the matrix")
    try:
        with progress_bar(FITTING) as advance:
            fit = fit_masks(scan, seed=seed, progress=advance, **design)
    except RffastError as error:
        raise RffastError(f"{pilot}: {error}") from error
    return replace(fit, notes=(*scan.notes, *fit.notes))


def _refuse(design: dict[str, Any], taken: tuple[str, ...], reason: str, rival: str) -> None:
    """Raise if `design` has an option besides those `taken`."""
    for name in design:
        if name not in taken:
            flag = {"acceleration": "accel", "n_frames": "frames"}.get(name, name.replace("_", "-"))
            raise RffastError(f"{reason}; leave out --{flag} or {rival}")


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _numbers(text: str | None, kind: type, counts: tuple[int, ...], advice: str) -> Any:
    """One number, or a tuple of those between x's or commas."""
    if text is None:
        return None
    try:
        numbers = tuple(map(kind, re.split("[xX,\N{MULTIPLICATION SIGN}]", text)))
    except ValueError:
        numbers = ()
    if len(numbers) not in counts:
        raise RffastError(f"{advice}; got {text!r}")
    return numbers if len(numbers) > 1 else numbers[0]


def _share(text: str) -> float:
    above, slash, below = text.partition("/")
    try:
        return float(above) / float(below if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise RffastError(f"--partial-fourier is such as 0.75 or 6/8; got {text!r}") from None


def _rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    (ny, nx), (rows, columns), lobe = facts["shape"], facts["centre"], facts["side_lobe"]
    kind = "lines of a 2D scan" if facts["lines"] else "points, the ky-kz plane of a 3D scan"
    stages = [stage["description"] for stage in facts["stages"]] or ["none"]
    table = [
        ("mask", f"{ny}x{nx}: {facts['n_shots']} {kind}"),
        ("acceleration", f"{facts['acceleration']:.2f} ({facts['sampled_share']:.2%} sampled)"),
        ("centre", f"{rows}x{columns}"),
        *(("" if index else "stages", stage) for index, stage in enumerate(stages)),
        ("side lobe", f"{lobe:.3f} of the point-spread function's peak, at the highest"),
    ]
    if facts["n_frames"] > 1:
        covered = f"which cover {facts['covered_share']:.1%} between them"
        each = f"{facts['n_frames']} such masks of {facts['frame_seconds']:.3g} s each"
        table.insert(1, ("frames", f"{each}, {covered}"))
    if fit := facts["fit"]:
        default = f"the default mask for {count(fit['n_coils'], 'coil')}"
        found = f"no mask clearly beats {default}, so this is that one"
        if fit["gain"]:
            found = f"an expected gain of {fit['gain']:.2f} dB over {default}"
        table.append(("fit", f"{found} (simulated on {count(fit['n_planes'], 'plane')})"))
    if order := facts["order"]:
        jumps = f"{order['mean_jump']:.1f} samples on average, {order['largest_jump']:.1f} at most"
        table.append(("order", f"{order['name']}; jumps of {jumps}"))
    if trains := facts["trains"]:
        centre = f"the centre is read at echo {trains['centre_echo']}, counted from 0"
        table.append(("trains", f"{trains['n_trains']} shots of {trains['length']}; {centre}"))
    if sequence := facts["sequence"]:
        if sequence["ti"] is not None:
            spacing = f"echo spacing {sequence['echo_spacing']:g} ms"
            table.append(("inversion", f"TI {sequence['ti']:g} ms, {spacing}"))
        echo_times = ", ".join(f"{time:g}" for time in sequence["echo_times"])
        table += [
            ("echo", f"TE {echo_times} ms, {sequence['bandwidth']:.0f} Hz per pixel"),
            ("raw data", f"{sequence['n_readouts']} readouts of {sequence['readout']} samples"),
        ]
    times = f"{facts['scan_seconds']:.1f} s at TR {facts['tr']:g} ms"
    table.append(("scan time", f"{times} (fully sampled: {facts['full_scan_seconds']:.1f} s)"))
    return [*table, ("wrote", facts["output"])]
