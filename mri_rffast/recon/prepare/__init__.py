"""Before solving: checks, orientation, spikes, coils, gaps, and the samples to hold out."""
