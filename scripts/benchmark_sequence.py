"""Time writing and loading a 3D sequence, against pypulseq's own check of the same file.

That check also confirms the timing and every sample's position at full size.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pypulseq as pp

import mri_rffast as rf

SIDE, QUICK_SIDE, ACCELERATION = 256, 64, 4


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def check_with_pypulseq(path, side):
    """The mask that pypulseq's k-space covers."""
    sequence = pp.Sequence()
    sequence.read(str(path))
    assert sequence.check_timing()[0]
    k = sequence.calculate_kspace()[0].T * sequence.definitions["FOV"] + side // 2
    assert np.abs(k - k.round()).max() < 0.01
    covered = np.zeros((side, side), bool)
    covered[tuple(k[:, 1:].round().astype(int).T)] = True
    return covered


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smaller matrix")
    side = QUICK_SIDE if parser.parse_args().quick else SIDE
    mask = rf.design_mask((side, side), ACCELERATION)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.seq")
        written, writing = timed(rf.write_sequence, mask, path)
        loaded, loading = timed(rf.load_mask, path)
        covered, checking = timed(check_with_pypulseq, path, side)
    assert loaded == mask
    assert np.array_equal(covered, mask.array)
    print(f"{written.n_readouts} readouts, a scan of {written.duration:.0f} s; processor time:")
    for name, seconds in ("write and check", writing), ("load", loading), ("pypulseq", checking):
        print(f"{name:16} {seconds:6.1f} s  {seconds / checking:5.2f} of pypulseq's check")


if __name__ == "__main__":
    main()
