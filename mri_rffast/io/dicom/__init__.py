"""DICOM: classic, enhanced and mosaic images in, and a derived series out."""
