"""NumPy's file formats, read so that a header cannot claim more memory than its data have."""

import io
import zipfile

import numpy as np
from numpy.lib import format as npy_format


def encoded(array: np.ndarray) -> bytes:
    """An array in version 1.0 of NumPy's format, with a fixed header that no NumPy can change."""
    description = (
        f"{{'descr': '{array.dtype.str}', 'fortran_order': False, 'shape': {array.shape}}}"
    )
    return b"\x93NUMPY\x01\x00\x76\x00" + f"{description:117}\n".encode() + array.tobytes()


def packed(arrays: dict[str, np.ndarray]) -> bytes:
    """An ``.npy`` array that holds the bytes of an ``.npz`` archive of these arrays."""
    archive = io.BytesIO()
    np.savez(archive, **{name: np.asarray(x) for name, x in arrays.items()})  # type: ignore[arg-type]
    return encoded(np.frombuffer(archive.getbuffer(), np.uint8))


def unpacked(file: io.BufferedIOBase, end: int) -> dict[str, np.ndarray]:
    """The inverse of `packed`, from a file's next bytes. They must stop by ``end``."""
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(_read(file, end).data)) as archive:
        for member in archive.infolist():
            if member.compress_type != zipfile.ZIP_STORED:
                raise ValueError(f"{member.filename} is compressed")
            data = archive.read(member)
            arrays[member.filename.removesuffix(".npy")] = _read(io.BytesIO(data), len(data))
    return arrays


def _read(file: io.BufferedIOBase, end: int) -> np.ndarray:
    start = file.tell()
    npy_format.read_magic(file)
    shape, _, dtype = npy_format.read_array_header_1_0(file)
    if np.prod(shape, dtype=float) * dtype.itemsize > end - file.tell():
        raise ValueError(f"an array of shape {shape} has too few bytes")
    file.seek(start)
    return npy_format.read_array(file, allow_pickle=False)
