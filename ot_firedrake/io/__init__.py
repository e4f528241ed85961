"""Images in; results, flow files and pictures out. Nothing here needs Firedrake."""

from ot_firedrake.io.atomic import atomic_write
from ot_firedrake.io.axes import AxesWarning
from ot_firedrake.io.centres import read_centres
from ot_firedrake.io.flow import flow_colours, read_flo, write_flo
from ot_firedrake.io.frames import Frames
from ot_firedrake.io.images import read_image, write_image
from ot_firedrake.io.masks import read_mask
from ot_firedrake.io.resampling import resample, resampled_shape
from ot_firedrake.io.series import FrameSeries, peek_shape, read_frames
from ot_firedrake.io.store import check_output

__all__ = [
    "AxesWarning",
    "FrameSeries",
    "Frames",
    "atomic_write",
    "check_output",
    "flow_colours",
    "peek_shape",
    "read_centres",
    "read_flo",
    "read_frames",
    "read_image",
    "read_mask",
    "resample",
    "resampled_shape",
    "write_flo",
    "write_image",
]
