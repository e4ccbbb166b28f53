"""Users' files: channels in, and beams out."""

from safebeam.files.channels import Reading, read_channels, read_file

__all__ = ["Reading", "read_channels", "read_file"]
