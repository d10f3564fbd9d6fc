"""Whether a scan fits in memory, and on how many cores."""

from math import prod

import numpy as np

from mri_rffast.errors import RffastError
from mri_rffast.io.limits import memory_limit
from mri_rffast.io.scan import Scan
from mri_rffast.threads import checked_workers
from mri_rffast.workflow import planes
from mri_rffast.workflow.settings import ScanSettings

# The workspace, in multiples of the planes that are worked on together. The least is that of
# zero-filling, and the most that of denoising with an error map.
LEAST_WORKSPACE, MOST_WORKSPACE = 3, 30


def affordable_workers(
    scan: Scan, settings: ScanSettings, is_joint: bool, workers: int | None
) -> int:
    """`workers`, or fewer if their workspaces might not fit beside the scan and its results.

    Raises:
        RffastError: Not even the least that one worker needs can fit.
    """
    item, n_coils = planes.working_type(scan).itemsize, planes.count_coils(scan)
    plane = prod(planes.plane_shape(scan)) * item
    n_images = (n_coils if settings.keep_coils else 1) / (1 if settings.keeps_phase(scan) else 2)
    results = prod(planes.stack_shape(scan)) * plane * (n_images + settings.error_map / 2)
    results += settings.keep_maps * planes.count_slices(scan) * n_coils * plane
    held = results + (scan.data.nbytes if isinstance(scan.data, np.ndarray) else 0)
    group = n_coils * plane * (len(planes.series_of(scan)[0]) if is_joint else 1)
    if (needed := held + LEAST_WORKSPACE * group) > (limit := memory_limit()):
        savings = {"give --no-joint": is_joint, "leave out --keep-coils": settings.keep_coils}
        advice = ", or ".join(["split it", *(way for way, helps in savings.items() if helps)])
        raise RffastError(
            f"needs at least {needed / 1e9:.3g} GB of memory, {results / 1e9:.3g} GB of it for "
            f"the results, and only {limit / 1e9:.3g} GB can be had here; {advice}"
        )
    return int(np.clip((limit - held) / (MOST_WORKSPACE * group), 1, checked_workers(workers)))
