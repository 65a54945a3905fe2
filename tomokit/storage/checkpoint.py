"""checkpoint.h5: all that an unfinished run needs to go on."""

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from tomokit.interfaces import Estimate, Finding, State
from tomokit.storage.hdf5 import FORMAT_VERSION, check_version, created, opened
from tomokit.storage.instrument_record import Record, record_of

Fingerprint = dict[str, Any]
"""A run's settings by `section.key`, with a digest of each file in place of its path."""


@dataclass(kw_only=True)
class Checkpoint:
    """How far a run has come."""

    config: str = ""
    """The text of its config.toml."""

    fingerprint: Fingerprint = field(default_factory=dict)
    """No run that differs from this may take it up."""

    estimates: list[Estimate] = field(default_factory=list)
    """One for each restart that has finished."""

    instruments: dict[int, Record] = field(default_factory=dict)
    """By each one's place, the instruments of the `estimates` that were loaded. Only a run can rebuild their parts."""

    state: State | None = None
    """The solver's own, within the next restart."""

    history: list[tuple[float, str, float]] = field(default_factory=list)

    @property
    def holds_work(self) -> bool:
        return bool(self.estimates or self.state)


def differences(saved: Fingerprint, current: Fingerprint) -> list[str]:
    """The keys whose values differ. An option that only a later release has does not count."""
    return [key for key, value in saved.items() if current.get(key, value) != value]


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    with created(path) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file["fingerprint"] = json.dumps(checkpoint.fingerprint)
        file["config"] = checkpoint.config
        file["history"] = json.dumps(checkpoint.history)
        if checkpoint.state is not None:
            _save_tensors(file.create_group("state"), checkpoint.state)
        estimates = file.create_group("estimates")
        for number, estimate in enumerate(checkpoint.estimates):
            group = estimates.create_group(str(number))
            _save_estimate(group, estimate)
            for place, other in enumerate(estimate.others):
                _save_estimate(file.create_group(f"others/{number}/{place}"), other)
            record = checkpoint.instruments.get(number) or (estimate.instrument and record_of(estimate.instrument))
            group.attrs["instrument"] = json.dumps(record)


def load_checkpoint(path: Path) -> Checkpoint:
    with opened(path, "checkpoint") as file:
        check_version(file.attrs["format_version"], path)
        groups = [file["estimates"][str(number)] for number in range(len(file["estimates"]))]
        return Checkpoint(
            config=file["config"][()].decode(),
            fingerprint=json.loads(file["fingerprint"][()]),
            estimates=[_load_estimate(group, file.get(f"others/{number}")) for number, group in enumerate(groups)],
            instruments={
                number: record
                for number, group in enumerate(groups)
                if (record := json.loads(group.attrs.get("instrument", "null")))
            },
            state=_load_tensors(file["state"]) if "state" in file else None,
            history=[tuple(entry) for entry in json.loads(file["history"][()])],
        )


def _save_estimate(group: h5py.Group, estimate: Estimate) -> None:
    values = {entry.name: getattr(estimate, entry.name) for entry in fields(estimate)}
    _save_tensors(group, {name: value for name, value in values.items() if torch.is_tensor(value)})
    group.attrs["findings"] = json.dumps([asdict(finding) for finding in estimate.findings])
    group.attrs["symmetry"] = estimate.symmetry


def _load_estimate(group: h5py.Group, others: h5py.Group | None = None) -> Estimate:
    values: dict[str, Any] = _load_tensors(group)
    return Estimate(
        **values,
        symmetry=int(group.attrs.get("symmetry", 1)),
        others=() if others is None else tuple(_load_estimate(others[str(place)]) for place in range(len(others))),
        findings=tuple(Finding(**finding) for finding in json.loads(group.attrs["findings"])),
    )


def _save_tensors(group: h5py.Group, tensors: State) -> None:
    # Datasets are numbered, since a solver's keys may hold the slashes that HDF5 reads as groups.
    for number, (key, tensor) in enumerate(tensors.items()):
        values = tensor.detach().cpu()
        group[str(number)] = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
        group[str(number)].attrs.update(key=key, dtype=str(values.dtype).removeprefix("torch."))


def _load_tensors(group: h5py.Group) -> State:
    stored = [group[str(number)] for number in range(len(group))]
    return {
        item.attrs["key"]: torch.from_numpy(np.asarray(item[()])).to(getattr(torch, item.attrs["dtype"]))
        for item in stored
    }
