"""A whole scan or cohort: read, pick a mask, reconstruct each plane, write."""

# How the names start of the threads that reconstruct planes. They write no file.
PLANE_THREADS = "rffast-plane"
