"""Checksums of a result file, and the checks that tell a damaged file from a sound one.

The root attribute `checksums` holds one number for each dataset and for each other attribute. A
dataset is taken as a matrix of 32-bit words, with one row for each index of its first axis. Its
checksum is the weighted sum

    sum over i and j of  weight(i) * word[i, j] * weight(j),  modulo 2^64,

plus the CRC-32 of its shape and type. The weights are odd, so the change of any one word changes
the sum; and they are pseudo-random, so several changes are most unlikely to cancel. The rows may be
added in any order: each rank sums its own when writing, and a reader sums a few at a time.

HDF5's own checksums would need chunked datasets, which cannot be mapped into memory.

A file without the attribute, as from an earlier release, is checked for impossible values instead.
"""

import json
import math
import os
import zlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.errors import DamagedError
from tdbem_mpi.runtime.parallel import CyclicArray, shared_errors

if TYPE_CHECKING:
    from tdbem_mpi.runtime.parallel import Comm

CHECKSUMS = "checksums"  # the name of the attribute
_MODULUS = 2**64
_BLOCK_BYTES = 2**22  # read and summed at once, to bound the memory
_JSON_ATTRIBUTES = ("case", "bodies", "probes", "contacts", "supports", "cracks", "summary")
# The datasets and groups in which a run writes only finite numbers, apart from the exceptions.
_FINITE = (
    *("time", "mesh", "displacement", "traction", "work", "bodies", "supports", "probes"),
    *("contact", "contacts", "cracks", "obstacles", "waves"),
)
_MAY_BE_INFINITE = ("contact/gap",)


def _weights(indices: NDArray[Any]) -> NDArray[np.uint64]:
    """Return an odd pseudo-random number for each index, from the generator SplitMix64."""
    state = (indices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (state ^ (state >> np.uint64(31))) | np.uint64(1)


def _blocks(data: Any) -> Iterator[NDArray[Any]]:
    """Yield the rows of an array or an h5py dataset, a few at a time. A scalar is one row."""
    if not data.shape:
        yield np.asarray(data[()]).reshape(1)
    elif 0 not in data.shape:
        row_bytes = math.prod(data.shape[1:]) * data.dtype.itemsize
        length = max(_BLOCK_BYTES // row_bytes, 1)
        for first in range(0, data.shape[0], length):
            yield data[first : first + length]


def _weighted_sum(data: Any, first_row: int = 0, row_stride: int = 1) -> int:
    """Return what the rows in `data` add to a dataset's checksum.

    They are the dataset's rows first_row, first_row + row_stride, and so on.
    """
    total = 0
    column_weights = None
    for block in _blocks(data):
        word = f"<u{min(block.itemsize, 4)}"  # a shorter number is a word by itself
        words = np.ascontiguousarray(block).reshape(len(block), -1).view(word)
        if column_weights is None:
            column_weights = _weights(np.arange(words.shape[1]))
        # Negative indices give the rows other weights than the columns.
        row_weights = _weights(-1 - first_row - row_stride * np.arange(len(block)))
        total += int(np.einsum("ij,j->i", words, column_weights) @ row_weights)
        first_row += row_stride * len(block)
    return total


def _dataset_checksum(data: Any, weighted_sum: int) -> str:
    """Return the checksum of a dataset, given the `weighted_sum` of all its rows."""
    layout = f"{[int(length) for length in data.shape]} {data.dtype.str}"
    return f"{(weighted_sum + zlib.crc32(layout.encode())) % _MODULUS:016x}"


def _attribute_checksum(value: Any) -> str:
    """Return the CRC-32 of an attribute's text."""
    return f"{zlib.crc32(str(value).encode(errors='backslashreplace')):08x}"


def _has_numbers(data: Any) -> bool:
    """Return whether a dataset holds numbers. A user may have added others, such as text."""
    return data.dtype.kind in "biuf"


def with_checksums(
    attributes: Mapping[str, Any], datasets: Mapping[str, NDArray[Any] | CyclicArray], comm: "Comm"
) -> dict[str, Any]:
    """Collective. Return the `attributes` of a file that is to be written, with its checksums."""
    sums = {}
    with shared_errors(comm):
        for name, data in datasets.items():
            if isinstance(data, CyclicArray):
                sums[name] = _weighted_sum(data.local, comm.rank, comm.size)
            elif _has_numbers(data):  # the file gets rank 0's copy
                sums[name] = _weighted_sum(data) if comm.rank == 0 else 0
    names = sorted(sums)
    totals = np.array([sums[name] % _MODULUS for name in names], np.uint64)
    totals = comm.allreduce(totals)  # it wraps around, at the modulus
    others = {name: value for name, value in attributes.items() if name != CHECKSUMS}
    checksums = {
        "datasets": {
            name: _dataset_checksum(datasets[name], int(total))
            for name, total in zip(names, totals, strict=True)
        },
        "attributes": {name: _attribute_checksum(others[name]) for name in sorted(others)},
    }
    return others | {CHECKSUMS: json.dumps(checksums)}


def _mismatches(attributes: Mapping[str, Any], datasets: Mapping[str, Any]) -> Iterator[str]:
    """Yield a phrase for each attribute or dataset that is not as it was written."""
    try:
        checksums = json.loads(attributes[CHECKSUMS])
        of_attributes = dict(checksums["attributes"])
        of_datasets = dict(checksums["datasets"])
    except (KeyError, TypeError, ValueError):
        yield "its checksums cannot be read"
        return
    for name, checksum in of_attributes.items():
        if name not in attributes:
            yield f"the attribute {name!r} is missing"
        elif _attribute_checksum(attributes[name]) != checksum:
            yield f"the attribute {name!r} does not match its checksum"
    for name, checksum in of_datasets.items():
        data = datasets.get(name)
        if data is None:
            yield f"/{name} is missing"
        elif not _has_numbers(data) or _dataset_checksum(data, _weighted_sum(data)) != checksum:
            yield f"/{name} does not match its checksum"


def _impossible_contents(
    attributes: Mapping[str, Any], datasets: Mapping[str, Any]
) -> Iterator[str]:
    """Yield a phrase for each attribute or dataset that no run can have written."""
    tables = {}
    for name in _JSON_ATTRIBUTES:
        try:
            tables[name] = json.loads(attributes.get(name, "[]"))
        except (TypeError, ValueError):
            yield f"the attribute {name!r} cannot be read"
            return
    points = datasets["mesh/points"]
    if datasets["displacement"].shape != datasets["time"].shape + points.shape:
        yield "the shape of /displacement does not fit /time and /mesh/points"
    for name in ("traction", "work", "probes/displacement", "contact/force", "contact/pressure"):
        if datasets[name].shape[:1] != datasets["time"].shape:
            yield f"/{name} does not have a row for each time"
    nodes = range(len(points))
    indices = {
        "mesh/elements": ("node", nodes),
        "contact/nodes": ("node", nodes),
        "cracks/nodes": ("node", nodes),
        "contact/partner": ("element", range(-1, len(datasets["mesh/elements"]))),
        "probes/body": ("body", range(len(tables["bodies"]))),
    }
    for name, data in datasets.items():
        if name in indices:
            noun, valid = indices[name]
            if any(b.min() < valid.start or b.max() >= valid.stop for b in _blocks(data)):
                yield f"/{name} has {noun} numbers that are out of range"
        elif name.partition("/")[0] in _FINITE and data.dtype.kind == "f":
            for block in _blocks(data):
                if np.isnan(block).any():
                    yield f"/{name} holds NaN"
                elif name not in _MAY_BE_INFINITE and np.isinf(block).any():
                    yield f"/{name} holds an infinite number"


def check_contents(
    path: str | os.PathLike[str], attributes: Mapping[str, Any], datasets: Mapping[str, Any]
) -> None:
    """Raise DamagedError unless the file at `path` holds what was written to it.

    `datasets` has all its datasets by name. Each is an array, or an h5py dataset, which is then
    read in bounded memory.
    """
    remedy = "Restore it from a copy, or move it away and solve the case again."
    if CHECKSUMS in attributes:
        fault = next(_mismatches(attributes, datasets), None)
        remedy += f" If you edited it on purpose, delete its root attribute '{CHECKSUMS}'."
    else:
        fault = next(_impossible_contents(attributes, datasets), None)
    if fault:
        raise DamagedError(f"{path}: the file is damaged: {fault}. {remedy}")
