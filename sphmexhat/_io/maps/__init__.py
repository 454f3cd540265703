"""HEALPix maps and masks."""

from .opening import open_maps
from .request import Request
from .scalar import read, read_map, read_mask, write_mask

__all__ = ["Request", "open_maps", "read", "read_map", "read_mask", "write_mask"]
