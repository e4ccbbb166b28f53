"""Users' files: channels in, and beams out."""

from safebeam.files.channels import read_channels

__all__ = ["read_channels"]
