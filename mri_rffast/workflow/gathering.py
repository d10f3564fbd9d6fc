"""Finished planes gathered into arrays, with the coils of every slice under one phase reference."""

import numpy as np

from mri_rffast.recon.phase import PhaseReference, find_reference, phase_under
from mri_rffast.workflow import planes
from mri_rffast.workflow.acquisition import Acquisition
from mri_rffast.workflow.plane_reconstruction import Plane
from mri_rffast.workflow.planes import Index


class Gathered:
    """What a run has made so far. Planes must come in the same order on any number of cores.

    Attributes:
        images: `(..., slices, [coils,] ny, nx)`.
        errors: The error map, if it is asked for.
        maps: If they are asked for, those of each slice's first plane that has any, by its number.
    """

    def __init__(self, acquisition: Acquisition) -> None:
        scan, settings = acquisition.scan, acquisition.settings
        self._acquisition = acquisition
        self._references: dict[int, PhaseReference] = {}
        combined = planes.stack_shape(scan) + planes.plane_shape(scan)
        shape = scan.data.shape if settings.keep_coils else combined
        dtype = planes.working_type(scan)
        real_type, is_complex = np.finfo(dtype).dtype, settings.keeps_phase(scan)
        is_as_read = acquisition.mode == "converted" and scan.domain == "image"
        if is_as_read and shape == scan.data.shape and is_complex == (scan.data.dtype.kind == "c"):
            self.images = np.asarray(scan.data)
        else:
            self.images, is_as_read = np.zeros(shape, dtype if is_complex else real_type), False
        self._is_as_read = is_as_read
        self.errors = np.full(combined, np.nan, real_type) if settings.error_map else None
        self.maps: dict[int, np.ndarray] = {}

    def add(self, plane: Plane) -> None:
        scan, settings = self._acquisition.scan, self._acquisition.settings
        index, image, coil_images = plane.summary.index, plane.image, plane.coil_images
        if self.errors is not None and plane.error_map is not None:
            self.errors[index] = plane.error_map
        if coil_images is not None and coil_images.any():
            number = planes.slice_number(scan, index)
            if plane.maps is not None and number not in self.maps:
                weights = self._weights(index, coil_images)
                self.maps[number] = plane.maps * phase_under(plane.maps[0], weights)
            if settings.keep_coils:
                image = coil_images
            elif settings.keeps_phase(scan):
                image = image * phase_under(self._weights(index, coil_images), coil_images)
        if not self._is_as_read:
            drops_phase = np.iscomplexobj(image) and not np.iscomplexobj(self.images)
            self.images[index] = np.abs(image) if drops_phase else image

    def _weights(self, index: Index, coil_images: np.ndarray) -> np.ndarray:
        """The user's first set of maps, or the reference that the slice's first plane gave."""
        if (given := self._acquisition.maps_of(index)) is not None:
            return given[0]
        number, known = planes.slice_number(self._acquisition.scan, index), self._references
        if number not in known:
            nearest = min(known, key=lambda other: abs(other - number), default=number)
            known[number] = find_reference([coil_images], known.get(nearest))
        return known[number].at(coil_images.shape)
