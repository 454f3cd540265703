"""Images, cubes and regions."""

from .reading import (
    BYTES_PER_SAMPLE,
    Image,
    check_aligned,
    check_size,
    load_image,
    read_image,
    region_mask,
)

__all__ = [
    "BYTES_PER_SAMPLE",
    "Image",
    "check_aligned",
    "check_size",
    "load_image",
    "read_image",
    "region_mask",
]
