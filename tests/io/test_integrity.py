"""Damaged results and checkpoints are refused, with checksums and without."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from tdbem_mpi import load_case, open_result
from tdbem_mpi.api import run_to_file
from tdbem_mpi.cli import main
from tdbem_mpi.errors import DamagedError
from tdbem_mpi.io import integrity
from tdbem_mpi.io.result import map_result
from tdbem_mpi.runtime.parallel import CyclicArray

DATA = Path(__file__).parents[1] / "data"
SMALL = ["square-2", "--set", "geometry.h=0.5"]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = tmp_path_factory.mktemp("sound") / "out.h5"
    run_to_file(load_case("square-2", {"geometry.h": 0.5}), path, MPI.COMM_SELF)
    return path


@pytest.fixture
def path(sound, tmp_path):
    return Path(shutil.copy(sound, tmp_path / "level-0.h5"))


def lose_a_block(path):
    """Overwrite part of the last row of /displacement with zeros, as a failing disk might."""
    with h5py.File(path) as file:
        stored = file["displacement"].id
        end = stored.get_offset() + stored.get_storage_size()
    with path.open("r+b") as stream:
        stream.seek(end - 64)
        stream.write(bytes(64))


def test_every_command_refuses_a_lost_block_and_keeps_the_file(path, capsys):
    lose_a_block(path)
    damaged = path.read_bytes()
    study = ["study", *SMALL, "--levels", "2", "-o", path.parent]
    for command in (
        ["run", *SMALL, "-o", path, "--resume"],
        study,
        [*study, "--collect"],
        ["plot", path],
        ["export", path, path.with_suffix(".csv")],
    ):
        assert main(list(map(str, command))) == 2
        assert "/displacement does not match its checksum" in capsys.readouterr().err
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == damaged


def test_a_damaged_checkpoint_is_refused_and_moving_it_away_helps(path, capsys):
    lose_a_block(path)
    checkpoint = path.rename(f"{path}.checkpoint")
    command = ["run", *SMALL, "-o", str(path), "--resume"]
    assert main(command) == 2
    assert f"{checkpoint}: the file is damaged" in capsys.readouterr().err
    checkpoint.rename(path.with_name("away"))
    assert main(command) == 0


def test_one_changed_bit_in_any_dataset_is_found(path):
    whole = path.read_bytes()
    with h5py.File(path) as file:
        names = json.loads(file.attrs["checksums"])["datasets"]
        places = {name: file[name].id.get_offset() for name in names if file[name].size}
    assert {"time", "displacement", "contact/state", "mesh/elements"} <= places.keys()
    for name, place in places.items():
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(DamagedError, match=f"/{name} does not match"):
            open_result(path)


def test_a_changed_attribute_and_a_lost_dataset_are_found(path):
    with h5py.File(path, "r+") as file:
        del file["contacts/force"]
    with pytest.raises(DamagedError, match="/contacts/force is missing"):
        open_result(path)
    path.write_bytes(path.read_bytes().replace(b'"density": 1', b'"density": 7'))
    with pytest.raises(DamagedError, match=r"the attribute '\w+' does not match"):
        open_result(path)


def test_a_mapped_history_is_checked_in_blocks(path, monkeypatch):
    monkeypatch.setattr(integrity, "_BLOCK_BYTES", 500)
    monkeypatch.setattr("tdbem_mpi.io.result._MAPPED_BYTES", 1000)
    assert not map_result(path).displacement.flags.writeable
    lose_a_block(path)
    with pytest.raises(DamagedError, match="/displacement"):
        map_result(path)


def test_swapped_rows_and_columns_and_paired_signs_change_the_checksum():
    data = np.random.default_rng(0).normal(size=(6, 6))
    variants = [data, data[::-1], data[:, ::-1], data.T, -data, data.reshape(4, 9)]
    found = {integrity.with_checksums({}, {"a": a}, MPI.COMM_SELF)["checksums"] for a in variants}
    assert len(found) == len(variants)


def test_an_edit_on_purpose_goes_on_as_the_message_says(path):
    with h5py.File(path, "r+") as file:
        file["notes"] = np.array([b"mine"])
    assert open_result(path)["notes"] == b"mine"
    with h5py.File(path, "r+") as file:
        file["work"][-1] = 42
    with pytest.raises(DamagedError, match="delete its root attribute 'checksums'"):
        open_result(path)
    with h5py.File(path, "r+") as file:
        del file.attrs["checksums"]
    open_result(path).save(path)
    assert open_result(path).work[-1] == 42
    with h5py.File(path) as file:
        assert "checksums" in file.attrs


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("name", "value", "fault"),
    [
        ("displacement", np.nan, "holds NaN"),
        ("mesh/points", np.inf, "holds an infinite number"),
        ("mesh/elements", 10**8, "has node numbers that are out of range"),
        ("mesh/elements", -1, "has node numbers that are out of range"),
    ],
)
def test_an_older_file_is_checked_for_impossible_values(tmp_path, version, name, value, fault):
    path = shutil.copy(DATA / f"format-{version}.h5", tmp_path)
    open_result(path)
    with h5py.File(path, "r+") as file:
        file[name][1, 1] = value
    for read in (open_result, map_result):
        with pytest.raises(DamagedError, match=f"/{name} {fault}"):
            read(path)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("shape", [(1,), (7,), (11, 5, 3), (4, 0)])
@pytest.mark.parametrize("dtype", [float, np.int8])
def test_the_checksums_do_not_depend_on_the_number_of_ranks(shape, dtype):
    world = MPI.COMM_WORLD
    data = (100 * np.random.default_rng(1).random(shape)).astype(dtype)
    distributed = CyclicArray(data[world.rank :: world.size], len(data), world)
    alone = integrity.with_checksums({}, {"a": data, "b": data}, MPI.COMM_SELF)
    assert integrity.with_checksums({}, {"a": distributed, "b": data}, world) == alone
