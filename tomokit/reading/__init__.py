"""From files and arrays to values: scans, angles, distributions, pictures and config files."""

from tomokit.reading.angles import as_radians, load_angles, may_be_degrees, read_angles, read_pmf
from tomokit.reading.arrays import as_array, as_list
from tomokit.reading.config import read_config
from tomokit.reading.memory import check_memory
from tomokit.reading.options import ReadOptions
from tomokit.reading.pictures import read_picture
from tomokit.reading.scans import read, split_member
from tomokit.reading.tables import read_table
from tomokit.reading.text import printable
from tomokit.reading.tilt_order import in_order_of_frames

__all__ = [
    "ReadOptions",
    "as_array",
    "as_list",
    "as_radians",
    "check_memory",
    "in_order_of_frames",
    "load_angles",
    "may_be_degrees",
    "printable",
    "read",
    "read_angles",
    "read_config",
    "read_picture",
    "read_pmf",
    "read_table",
    "split_member",
]
