"""NIfTI-1, NIfTI-2 and Analyze, as single files or .hdr/.img pairs."""
