"""All of the reconstruction's compiled code. Each kernel is tested against plain NumPy."""

from mri_rffast.recon.kernels import lane_fft

# The FFT of refinement. `lane_fft.scipy_transform` gives the same results, more slowly.
transform = lane_fft.transform
