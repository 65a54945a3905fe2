"""Readers for the formats that scans come in."""

import tomokit
from tomokit_formats.cryosparc import CryoSparc
from tomokit_formats.exchange import DataExchange
from tomokit_formats.hdf5 import Hdf5
from tomokit_formats.matlab import Matlab
from tomokit_formats.mrc import Mrc
from tomokit_formats.nexus import NxTomo
from tomokit_formats.nikon import Nikon
from tomokit_formats.npy import Npy, Npz
from tomokit_formats.rosetta import Rosetta
from tomokit_formats.skyscan import SkyScan
from tomokit_formats.star import Star
from tomokit_formats.text import Text
from tomokit_formats.tiff import Tiff
from tomokit_formats.waygate import Waygate
from tomokit_formats.zarr import Zarr
from tomokit_formats.zeiss import Zeiss


@tomokit.hookimpl
def tomokit_parts() -> list[type]:
    scanners = [Nikon, SkyScan, Waygate, Zeiss]
    return [DataExchange, NxTomo, Hdf5, Tiff, Mrc, Npy, Npz, Matlab, Text, *scanners, Star, CryoSparc, Rosetta, Zarr]
