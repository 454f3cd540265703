"""HEALPix maps and masks."""

from .scalar import Request, open_maps, read, read_map, read_mask, write_mask

__all__ = ["Request", "open_maps", "read", "read_map", "read_mask", "write_mask"]
