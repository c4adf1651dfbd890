"""Read and write molecular files through mdtraj, quietly and with clear failures."""

import ctypes
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mdtraj as md
import numpy as np

from koopdict.errors import InputError

# mdtraj reads these piece by piece, and its other formats whole.
STREAMED_SUFFIXES = (
    *(".dcd", ".xtc", ".trr", ".nc", ".ncdf", ".netcdf", ".h5", ".hdf5"),
    *(".crd", ".mdcrd", ".xyz", ".lammpstrj"),
)
ATOMS_PER_CHUNK = 250_000


def read_topology(file: Path) -> md.Topology:
    cure = "Set data.topology=<a .pdb, .gro, .psf or .prmtop file with the trajectory's atoms>."
    if not file.is_file():
        raise InputError(f"There is no topology file {file.absolute()}. {cure}")
    try:
        with quiet_mdtraj():
            return md.load_topology(str(file))
    except Exception as error:
        raise InputError(f"{file} holds no topology that mdtraj can read. {cure}") from error


def read_chunks(file: Path, topology: md.Topology) -> Iterator[md.Trajectory]:
    """A file's frames, a few megabytes at a time."""
    chunks, count = _chunks(file, topology), 0
    while (chunk := _next_chunk(chunks, file, topology)) is not None:
        if chunk.n_atoms != topology.n_atoms:
            raise _wrong_atom_count(file, str(chunk.n_atoms), topology)
        if not (finite := np.isfinite(chunk.xyz).all(axis=(1, 2))).all():
            raise InputError(
                f"Frame {count + finite.argmin() + 1} of {file} has NaN or infinite coordinates, "
                "as when a simulation blows up. Cut the file before that frame, or leave it out."
            )
        count += len(chunk)
        yield chunk
    if count == 0:
        raise InputError(f"{file} holds no frames. Leave it out of data.path.")
    if count < (promised := _promised_frames(file)):
        raise InputError(
            f"{file} is truncated: it holds {count} of its {promised} frames. "
            "Copy it again, or keep the whole frames with mdtraj's mdconvert."
        )


def write_pdb(frames: md.Trajectory, file: Path, remark: str | None) -> None:
    with quiet_mdtraj():
        frames.save_pdb(str(file))
    header = "".join(f"REMARK 250 {line}\n" for line in textwrap.wrap(remark or "", 69))
    file.write_bytes(header.encode("ascii", "replace") + file.read_bytes())


@contextmanager
def quiet_mdtraj() -> Iterator[None]:
    """Hide mdtraj's warnings, and what its C plugins print past Python's streams."""
    _flush_streams()
    originals = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        with Path(os.devnull).open("w") as nowhere, warnings.catch_warnings(action="ignore"):
            for descriptor in originals:
                os.dup2(nowhere.fileno(), descriptor)
            yield
    finally:
        _flush_streams()
        for descriptor, original in originals.items():
            os.dup2(original, descriptor)
            os.close(original)


def _flush_streams() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)


def _chunks(file: Path, topology: md.Topology) -> Iterator[md.Trajectory]:
    size = max(1, ATOMS_PER_CHUNK // topology.n_atoms)
    if file.suffix in STREAMED_SUFFIXES:
        yield from md.iterload(str(file), top=topology, chunk=size)
    else:
        frames = md.load(str(file), top=topology)
        yield from (frames[start : start + size] for start in range(0, len(frames), size))


def _next_chunk(
    chunks: Iterator[md.Trajectory], file: Path, topology: md.Topology
) -> md.Trajectory | None:
    try:
        with quiet_mdtraj():
            return next(chunks, None)
    except ImportError as error:
        raise InputError(f"Reading {file} needs another package.\n{str(error).strip()}") from error
    except Exception as error:  # mdtraj's parsers raise anything from AssertionError to TypeError
        if shape := re.search(r"xyz must be shape .* supplied +\(\d+, (\d+), 3\)", str(error)):
            raise _wrong_atom_count(file, shape[1], topology) from error
        if "same atoms" in str(error):
            raise _wrong_atom_count(file, "another number of", topology) from error
        if "no loader" in str(error):
            raise InputError(
                f"{file} is in no format that mdtraj reads, such as .dcd or .xtc. Check data.path."
            ) from error
        raise InputError(
            f"{file} is empty, damaged or not a trajectory (mdtraj says: {error!r}). "
            "Copy it again, or leave it out of data.path."
        ) from error


def _wrong_atom_count(file: Path, count: str, topology: md.Topology) -> InputError:
    return InputError(
        f"{file} has {count} atoms, but the topology has {topology.n_atoms}. Set data.topology= to "
        "a file with exactly the atoms that were saved; one of the two may lack water or hydrogens."
    )


def _promised_frames(file: Path) -> int:
    """The count in a DCD header. Where a DCD file ends early, mdtraj just stops."""
    if file.suffix != ".dcd":
        return 0
    for integer in ("<i4", ">i4"):
        header_size, _, count = np.fromfile(file, integer, count=3)
        if header_size == 84:
            return int(count)
    return 0
