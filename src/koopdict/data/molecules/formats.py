"""Where mdtraj would misread a format: TRR frames without positions, and files that end early."""

import gzip
import re
import struct
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import mdtraj as md
import numpy as np

from koopdict.data.paths import marked_encoding
from koopdict.errors import InputError

TRR_HEADER = struct.Struct(">i20x13i")
TRR_MAGIC = 1993
PDB_ATOMS = "ATOM", "HETATM"
PDB_WIDTH = 54  # of an atom's line, up to the end of z


def format_of(file: Path) -> str:
    """The suffix in lower case, without that of gzip."""
    return Path(file.name.lower().removesuffix(".gz")).suffix


def trr_frames(file: Path) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """Positions (atoms, 3), box (3, 3) and time of the frames that hold positions."""
    with file.open("rb") as stream:
        while header := stream.read(TRR_HEADER.size):
            magic, _, _, box, virial, pressure, _, _, x, v, f, atoms, _, _ = TRR_HEADER.unpack(
                header
            )
            if magic != TRR_MAGIC:
                raise ValueError("a frame does not begin as TRR frames do")
            width = box // 9 or max(x, v, f) // (3 * atoms)  # single or double precision
            size = 2 * width + box + virial + pressure + x + v + f
            if len(body := stream.read(size)) < size:
                raise truncated(file, "its last frame is incomplete")
            if x:
                values = np.frombuffer(body, f">f{width}")
                start = 2 + (box + virial + pressure) // width
                vectors = values[2:11].reshape(3, 3) if box else np.zeros((3, 3))
                yield values[start : start + 3 * atoms].reshape(-1, 3), vectors, values[0]


def pdb_models(file: Path) -> Iterator[str]:
    """The text of each model, in ASCII, after the box that holds for it."""
    box, model, unclosed = "", list[str](), False
    for line in _lines(file):
        if line.startswith("CRYST1"):
            box = line
        elif line.startswith((*PDB_ATOMS, "TER")):
            if line.startswith(PDB_ATOMS) and len(line) < PDB_WIDTH and not line.endswith("\n"):
                raise truncated(file, "it ends within an atom's line")
            model.append(line.rstrip("\n") + "\n")
        elif line.startswith("MODEL") or line[:6].strip() in ("END", "ENDMDL"):
            if any(each.startswith(PDB_ATOMS) for each in model):
                yield "".join([box, "MODEL        1\n", *model, "ENDMDL\n"])
            model, unclosed = [], line.startswith("MODEL")
    if unclosed:
        raise truncated(file, "its last MODEL has no ENDMDL")
    if model:
        yield "".join([box, "MODEL        1\n", *model, "ENDMDL\n"])


def pdb_bonds(file: Path) -> str:
    return "".join(dict.fromkeys(line for line in _lines(file) if line.startswith("CONECT")))


def check_complete(file: Path, frames: int, atoms: int) -> None:
    """Refuse a file that goes on after its `frames` whole frames, where mdtraj just stops."""
    kind = format_of(file)
    if kind == ".dcd":
        for integer in ("<i4", ">i4"):
            header_size, _, promised = np.fromfile(file, integer, count=3)
            if header_size == 84 and frames < promised:
                raise truncated(file, f"it holds {frames} of its {promised} frames")
    rows = -(-3 * atoms // 10)  # Amber writes a title, ten numbers a row, and perhaps a box
    amber = [frames * rows + 1, frames * (rows + 1) + 1]
    expected = {".crd": amber, ".mdcrd": amber, ".gro": [frames * (atoms + 3)]}
    expected |= {".xyz": [frames * (atoms + 2)], ".lammpstrj": [frames * (atoms + 9)]}
    if kind not in expected:
        return
    last = deque(((n, x) for n, x in enumerate(_lines(file), start=1) if x.strip()), maxlen=2)
    (_, before), (count, ending) = last
    # A last number with fewer decimals than those before it was cut. GRO's box has its own format.
    tail = ending if kind == ".gro" else before + ending
    *others, final = map(len, re.findall(r"\.\d*", tail) or [""])
    cut_number = not ending.endswith("\n") and len(set(others)) == 1 and final < others[0]
    if count not in expected[kind] or cut_number:
        raise truncated(file, "its last frame is incomplete")


def has_step_numbers(file: Path) -> bool:
    """Whether the frames carry an integrator's steps, and not just a converter's count."""
    if file.suffix not in (".xtc", ".trr"):
        return False
    with md.open(str(file)) as stream:
        return bool(np.ptp(stream.read(n_frames=2)[2]) > 1)


def truncated(file: Path, sign: str) -> InputError:
    return InputError(f"{file} is truncated: {sign}. Copy it again, or keep only its whole frames.")


def _lines(file: Path) -> Iterator[str]:
    """The lines in ASCII. Other letters occur only in remarks."""
    opener = gzip.open if file.suffix.lower() == ".gz" else open
    with opener(file, "rb") as stream:
        encoding = marked_encoding(stream.read(4)) or "utf-8-sig"
    with opener(file, "rt", encoding=encoding, errors="replace") as text:
        yield from (line.encode("ascii", "replace").decode() for line in text)
