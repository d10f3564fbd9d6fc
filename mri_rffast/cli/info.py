"""`mri-rffast info`."""

from mri_rffast.cli import options
from mri_rffast.cli.messages import print_json, print_table, say


def info(
    source: options.Input,
    series: options.Series = None,
    plane: options.Plane = None,
    phase: options.PhaseFile = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    domain: options.Domain = None,
    as_json: options.Json = False,
) -> None:
    """Print what a file is.

    Its format, axes, voxel size, coils, DICOM series and sampled share.
    """
    from mri_rffast.workflow.facts import SERIES_FIELDS, inspect_file
    from mri_rffast.workflow.source import ReadOptions

    reading = ReadOptions(
        series=series, plane=plane, phase=phase, variable=variable, axes=axes, domain=domain
    )
    facts, found = inspect_file(source, reading)
    if as_json:
        listed = [{name: getattr(one, name) for name in SERIES_FIELDS} for one in found]
        print_json({"input": source, **(vars(facts) if facts else {}), "series": listed})
        return
    rows = [("" if at else "Series", str(one)) for at, one in enumerate(found)]
    print_table([("Input", source), *(facts.rows() if facts else ()), *rows])
    for line in facts.notes if facts else ("choose one of these with --series",):
        say(f"note: {line}")
