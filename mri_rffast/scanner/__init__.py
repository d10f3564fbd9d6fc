"""Acquisition tables and Pulseq sequences."""
