"""Choosing the device."""

import re

import torch

from tomokit.errors import InputError


def choose_device(name: str) -> torch.device:
    """The device that `name` (auto, cpu, cuda or cuda:N) means on this machine."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,3})?", name):
        raise InputError(f"Unknown device {name!r}. Choose from: auto, cpu, cuda, cuda:N.")
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if not torch.cuda.is_available():
        cause = "this build of PyTorch has no CUDA" if torch.version.cuda is None else "PyTorch finds no CUDA device"
        raise InputError(f"--device {name} was asked for, but {cause}. Use --device cpu.")
    index = int(name.partition(":")[2] or torch.cuda.current_device())
    if index >= torch.cuda.device_count():
        raise InputError(f"There is no {name}. The devices here are cuda:0 to cuda:{torch.cuda.device_count() - 1}.")
    return torch.device("cuda", index)
