"""PSFs in MATLAB files: Prevedel's arrays and oLaF's cell arrays, as MAT v5, v7 or v7.3."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import io, sparse

from lfcalib.errors import InputError
from lfcalib.files.access import reading
from lfcalib.files.lazy import MATLAB_ORDER, ComputedArray, LazyArray, Slices, hdf5_array, open_hdf5
from lfcalib.files.psf import Psf, require_psf_array

_SMALL_ELEMENTS = 10**5
_MOST_CELLS = 10**7
_TYPES = {"double": "f8", "single": "f4", "logical": "u1", "char": "U1", "struct": "O", "sparse": "f8"}

# Reads the patterns at some (x, y) of one depth, each a sparse or dense matrix.
PatternReader = Callable[[int, list[tuple[int, int]]], list[Any]]


def read_mat5(path: Path) -> Psf:
    variables = {name: (shape, kind) for name, shape, kind in io.whosmat(path, appendmat=False)}
    _require_h(path, list(variables))

    @cache
    def variable(name: str) -> Any:
        with reading(path, "MATLAB file"):
            return io.loadmat(path, appendmat=False, variable_names=[name])[name]

    def small(name: str) -> Any:
        return variable(name) if name in variables and math.prod(variables[name][0]) < _SMALL_ELEMENTS else None

    def numeric(name: str) -> LazyArray:
        shape, kind = variables[name]
        dtype = np.dtype(_TYPES.get(kind, kind))
        require_psf_array(path, shape, dtype)

        def depth(z: int, where: Slices) -> np.ndarray:
            require_psf_array(path, shape, variable(name).dtype)
            return variable(name).reshape(*shape[:4], -1, order="F")[(*where, z)].astype(dtype)

        return ComputedArray((*shape, 1)[:5], dtype, depth)

    def field(struct: str, name: str) -> Any:
        values = small(struct)
        return values[name].flat[0] if values is not None and name in (values.dtype.names or ()) else None

    if variables["H"][1] == "cell":
        cell = _cell_shape(path, variables["H"][0], field)
        cells = variable("H").reshape(cell, order="F")
        H = _from_cells(path, cell, lambda z, voxels: [cells[x, y, z] for x, y in voxels])
        return _psf(path, H, None, small, field)
    H = numeric("H")
    # This format is read whole, so a damaged H is found now rather than at its first use.
    H[0, 0, 0, 0, 0]
    return _psf(path, H, numeric("Ht") if variables.get("Ht") == variables["H"] else None, small, field)


def read_mat73(path: Path) -> Psf:
    with open_hdf5(path) as file:
        _require_h(path, [name for name in file if not name.startswith("#")])

        def small(name: str) -> Any:
            item = file.get(name)
            if not isinstance(item, h5py.Dataset) or item.size > _SMALL_ELEMENTS:
                return None
            return "".join(map(chr, item[()].flat)) if item.attrs.get("MATLAB_class") == b"char" else item[()].T

        def field(struct: str, name: str) -> Any:
            return small(f"{struct}/{name}")

        if not isinstance(file["H"], h5py.Dataset):
            raise InputError(f"{path}: H is a struct or a single sparse matrix, not a PSF array.")
        if h5py.check_ref_dtype(file["H"].dtype):
            cell = _cell_shape(path, file["H"].shape[::-1], field)
            return _psf(path, _from_cells(path, cell, _hdf5_patterns(path, cell)), None, small, field)
        require_psf_array(path, file["H"].shape[::-1], file["H"].dtype)
        has_ht = getattr(file.get("Ht"), "shape", None) == file["H"].shape
        Ht = hdf5_array(path, file, "Ht", MATLAB_ORDER) if has_ht else None
        return _psf(path, hdf5_array(path, file, "H", MATLAB_ORDER), Ht, small, field)


def _psf(path: Path, H: LazyArray, Ht: LazyArray | None, small: Callable[..., Any], field: Callable[..., Any]) -> Psf:
    z_mm = None
    for depths, to_mm in ((field("Resolution", "depths"), 1e-3), (small("x3objspace"), 1e3)):
        if np.asarray(depths).dtype.kind in "iuf":
            z_mm = np.asarray(depths, float) * to_mm
    return Psf.foreign(path, H, Ht, z_mm, small("CAindex"))


def _require_h(path: Path, names: list[str]) -> None:
    if "H" not in names:
        raise InputError(f"{path} holds no variable named H, only {', '.join(names[:12]) or 'nothing'}.")


def _cell_shape(path: Path, shape: tuple[int, ...], field: Callable[..., Any]) -> tuple[int, ...]:
    if len(shape) > 3 or not 0 < math.prod(shape) <= _MOST_CELLS:
        raise InputError(
            f"{path}: H is a cell array of shape {shape}; oLaF's is H{{x, y, z}}, within {_MOST_CELLS} cells."
        )
    whole = field("Resolution", "TexNnum")
    whole = field("Resolution", "Nnum") if whole is None else whole
    # oLaF's cells have odd sides; the quarter of one may not.
    is_part = not (shape[0] % 2 and shape[1] % 2) if whole is None else (np.ravel(whole)[:2] > shape[:2]).any()
    if is_part or (whole is None and "quarter" in str(field("Camera", "range"))):
        raise InputError(
            f"{path} holds only a quarter of the cell. Compute it again in oLaF with Camera.range = 'full'."
        )
    return (*shape, 1)[:3]


def _from_cells(path: Path, cell: tuple[int, ...], patterns: PatternReader) -> LazyArray:
    first = patterns(0, [(0, 0)])[0]
    if first.dtype.kind == "O":
        raise InputError(f"{path} holds one PSF per lens type, as oLaF keeps a multi-focus array, not the full cell.")
    shape = (*first.shape, *cell)
    require_psf_array(path, shape, first.dtype)

    def depth(z: int, where: Slices) -> np.ndarray:
        xs, ys = range(cell[0])[where[2]], range(cell[1])[where[3]]
        voxels = [(x, y) for x in xs for y in ys]
        block = np.empty((len(voxels), *first.shape), first.dtype)
        for k, pattern in enumerate(patterns(z, voxels)):
            if pattern.shape != first.shape:
                raise InputError(
                    f"{path}: H{{{voxels[k][0] + 1}, {voxels[k][1] + 1}, {z + 1}}} is empty or differs in size from "
                    "H{1, 1, 1}. Only cell arrays that hold the full cell can be read."
                )
            block[k] = pattern.toarray() if sparse.issparse(pattern) else pattern
        return block.reshape(len(xs), len(ys), *first.shape).transpose(2, 3, 0, 1)[where[:2]]

    return ComputedArray(shape, first.dtype, depth)


def _hdf5_patterns(path: Path, cell: tuple[int, ...]) -> PatternReader:
    def pattern(item: Any) -> Any:
        if isinstance(item, h5py.Dataset):
            if item.attrs.get("MATLAB_empty"):
                return np.empty((0, 0))
            if item.ndim == 2 and item.dtype.kind != "O":
                require_psf_array(path, (*item.shape, *cell), item.dtype)
            return item[()].T if item.ndim == 2 else np.empty((0, 0), item.dtype)
        size = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        require_psf_array(path, (*size, *cell), np.dtype(float))
        if "data" not in item:
            return sparse.csc_matrix(size)
        matrix = sparse.csc_matrix((item["data"][()], item["ir"][()], item["jc"][()]), size)
        matrix.check_format()
        return matrix

    def read(z: int, voxels: list[tuple[int, int]]) -> list[Any]:
        with reading(path, "MATLAB file"), open_hdf5(path) as file:
            references = file["H"][z] if file["H"].ndim == 3 else file["H"][()]
            return [pattern(file[references[y, x]]) for x, y in voxels]

    return read
