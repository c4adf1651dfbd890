"""Read and write molecular files through mdtraj, quietly and with clear failures."""

import ctypes
import os
import re
import shutil
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import mdtraj as md
import numpy as np

from koopdict.data.molecules import formats
from koopdict.errors import InputError

# These are read piece by piece, as PDB files are, and mdtraj's other formats whole.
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
            if formats.format_of(file) == ".pdb":  # mdtraj would read every model
                first = next(formats.pdb_models(file))
                return _load_pdb(first + formats.pdb_bonds(file), None).topology
            with _lower_case(file) as name:
                return md.load_topology(name)
    except InputError:
        raise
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
        raise InputError(f"{file} holds no frames with positions. Leave it out of data.path.")
    formats.check_complete(file, count, topology.n_atoms)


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
    if formats.format_of(file) == ".pdb":
        models = formats.pdb_models(file)
        while text := "".join(islice(models, size)):
            yield _load_pdb(text, topology)
    elif formats.format_of(file) == ".trr":
        records = formats.trr_frames(file)
        while batch := list(islice(records, size)):
            xyz, boxes, times = (np.array(each, np.float32) for each in zip(*batch))
            frames = md.Trajectory(xyz, topology, times)
            frames.unitcell_vectors = boxes
            yield frames
    else:
        with _lower_case(file) as name:
            if file.suffix.lower() in STREAMED_SUFFIXES:
                yield from md.iterload(name, top=topology, chunk=size)
            else:
                frames = md.load(name, top=topology)
                yield from (frames[start : start + size] for start in range(0, len(frames), size))


def _load_pdb(text: str, topology: md.Topology | None) -> md.Trajectory:
    with TemporaryDirectory() as folder:
        (file := Path(folder, "models.pdb")).write_text(text)
        return md.load(str(file), top=topology)


@contextmanager
def _lower_case(file: Path) -> Iterator[str]:
    """A name for the file with its suffix in lower case, since mdtraj knows no other."""
    if file.suffix == file.suffix.lower():
        yield str(file)
        return
    with TemporaryDirectory() as folder:
        alias = Path(folder, file.name.lower())
        try:
            alias.symlink_to(file.absolute())
        except OSError:  # Windows allows links only in developer mode
            shutil.copyfile(file, alias)
        yield str(alias)


def _next_chunk(
    chunks: Iterator[md.Trajectory], file: Path, topology: md.Topology
) -> md.Trajectory | None:
    try:
        with quiet_mdtraj():
            return next(chunks, None)
    except InputError:
        raise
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
