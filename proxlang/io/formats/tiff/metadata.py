"""Where a TIFF's samples lie, as its resolution, ImageJ, OME and GeoTIFF each state it; and the way back."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from proxlang.io.description import Axis, Description, axis_along, is_length, measured_axis

NAME = "TIFF"
_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS, NO_DATA = 33550, 33922, 34264, 34735, 42113
_GEO_TYPES = {_PIXEL_SCALE: "d", _TIE_POINTS: "d", _TRANSFORMATION: "d", _GEO_KEYS: "H", 34736: "d", 34737: "s"}
_RASTER_TYPE, _IS_POINT, _SYSTEMS = 1025, 2, (3072, 2048)  # keys: whether a pixel is an area; projected, geographic
_RESOLUTION_UNITS = {1: "", 2: "inch", 3: "cm", 4: "mm", 5: "µm"}
_UNSTATED_RESOLUTIONS = (0, 1, 72, 96)  # what programs write when they are told none
_IMAGEJ_LOOKS = ("mode", "LUTs", "Info")

Tag = tuple[int, str, int, Any, bool]


@dataclass(frozen=True)
class Header:
    kind: str = ""  # of tifffile's series: "ome", "imagej", "shaped", ...
    letters: str = ""  # of its axes
    resolution: dict[str, Any] = field(default_factory=dict)  # as tifffile's keywords
    imagej: dict[str, Any] = field(default_factory=dict)
    geo: dict[int, Any] = field(default_factory=dict)


def describe(file: Any, kind: str, letters: str, shape: tuple[int, ...], page: Any) -> Description:
    channel = next((letter for letter in "SC" if letter in letters), None)
    names = [("c" if letter == channel else letter.lower() if letter in "TZYX" else "") for letter in letters]
    axes = [Axis(length, name) for length, name in zip(shape, names, strict=True)]
    imagej = (file.imagej_metadata or {}) if kind == "imagej" else {}
    measured = _ome_measures(file, axes) if kind == "ome" else {}
    axes = [measured.get(axis.name) or _measured(axis, page, imagej) for axis in axes]
    header = Header(
        kind,
        letters,
        {"resolution": page.resolution, "resolutionunit": page.resolutionunit} if all(page.resolution) else {},
        {key: imagej[key] for key in _IMAGEJ_LOOKS if key in imagej},
        {code: page.tags.valueof(code) for code in _GEO_TYPES if code in page.tags},
    )
    no_data = str(page.tags.valueof(NO_DATA) or "").strip(" \0").replace(",", ".")
    description = Description(tuple(axes), picture=True, no_data=float(no_data) if no_data else None, header=header)
    return _on_the_map(description, header.geo)


def _measured(axis: Axis, page: Any, imagej: dict[str, Any]) -> Axis:
    unit = str(imagej.get(f"{axis.name}unit") or imagej.get("unit") or "")
    unit = "" if unit in ("pixel", "pixels") else unit
    if axis.name in ("y", "x"):
        resolution = page.resolution["xy".index(axis.name)]
        if unit or not (page.resolution[0] == page.resolution[1] in _UNSTATED_RESOLUTIONS):
            unit = unit or ("" if imagej else _RESOLUTION_UNITS.get(page.resolutionunit, ""))
            return measured_axis(axis.length, axis.name, resolution and 1 / resolution, unit)
    elif axis.name == "z":
        return measured_axis(axis.length, "z", imagej.get("spacing", 1 if unit else None), unit)
    elif axis.name == "t":
        return measured_axis(axis.length, "t", imagej.get("finterval"), imagej.get("tunit", "s"))
    return axis


def ome_pixels(file: Any) -> Any:
    """The element that describes the first image."""
    return ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")


def _ome_measures(file: Any, axes: list[Axis]) -> dict[str, Axis]:
    pixels, found = ome_pixels(file), {}
    for axis in axes:
        key, usual = _ome_key(axis.name)
        if key in pixels.attrib:
            found[axis.name] = measured_axis(axis.length, axis.name, pixels.get(key), pixels.get(f"{key}Unit", usual))
        names = tuple(channel.get("Name") for channel in pixels.findall("{*}Channel"))
        if axis.name == "c" and len(names) == axis.length and all(names):
            found["c"] = replace(axis, ticks=names)
    return found


def _ome_key(name: str) -> tuple[str, str]:
    """The attribute for the step of an axis, and the unit that it has by default."""
    return ("TimeIncrement", "s") if name == "t" else (f"PhysicalSize{name.upper()}", "µm")


def ome_metadata(axes: tuple[Axis, ...]) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    for axis in axes:
        key, _ = _ome_key(axis.name)
        if axis.name == "c":
            metadata |= {"Channel": {"Name": list(map(str, axis.ticks))}} if axis.ticks and axis is not axes[-1] else {}
        elif axis.step:
            times = {"sec": "s", "second": "s", "msec": "ms", "millisecond": "ms"}
            lengths = "in" if axis.unit == "inch" else axis.unit if is_length(axis.unit) else "pixel"
            unit = times.get(axis.unit, axis.unit or "s") if axis.name == "t" else lengths
            metadata |= {key: abs(axis.step), f"{key}Unit": unit}
    return metadata


def imagej_options(axes: tuple[Axis, ...], header: Header) -> dict[str, Any]:
    named = {axis.name: axis for axis in axes}
    unit = next((named[name].unit for name in "xyz" if name in named and named[name].unit), "")
    steps = {name: abs(step) for name, axis in named.items() if (step := axis.in_unit(unit).step)}
    metadata = {"spacing": steps.get("z"), "finterval": steps.get("t"), "tunit": "t" in steps and named["t"].unit}
    metadata["unit"] = {"µm": "um", "Å": "angstrom"}.get(unit, unit if unit.isascii() else "")
    looks = header.imagej if len(header.imagej.get("LUTs", ())) in (0, named.get("c", Axis(1)).length) else {}
    resolution = {"resolution": (1 / steps.get("x", 1), 1 / steps.get("y", 1))}
    return resolution | {"metadata": looks | {key: value for key, value in metadata.items() if value}}


def resolution_options(axes: tuple[Axis, ...], header: Header) -> dict[str, Any]:
    x, y = (next(axis for axis in axes if axis.name == name) for name in "xy")
    unit = x.unit if x.unit in ("", "inch") else "cm" if is_length(x.unit) else ""
    x, y = x.in_unit(unit), y.in_unit(unit)
    if header.geo or not (x.step and y.step):
        return header.resolution
    code = next(code for code, name in _RESOLUTION_UNITS.items() if name == unit)
    return {"resolution": (1 / abs(x.step), 1 / abs(y.step)), "resolutionunit": code}


def _geo_key(geo: dict[int, Any], key: int) -> int | None:
    entries = np.reshape(geo.get(_GEO_KEYS, ()), (-1, 4))[1:]
    return next((int(value) for name, place, _, value in entries if name == key and not place), None)


def _centre(geo: dict[int, Any]) -> float:
    """The raster coordinate of the first pixel's centre."""
    return 0.0 if _geo_key(geo, _RASTER_TYPE) == _IS_POINT else 0.5


def _on_the_map(description: Description, geo: dict[int, Any]) -> Description:
    if _TRANSFORMATION in geo:
        along, down, _, corner = np.reshape(geo[_TRANSFORMATION], (4, 4))[:3].T
    elif _PIXEL_SCALE in geo and _TIE_POINTS in geo:
        along, down = np.array([geo[_PIXEL_SCALE][0], 0, 0]), np.array([0, -geo[_PIXEL_SCALE][1], 0])
        column, row, _, *point = geo[_TIE_POINTS][:6]
        corner = np.array(point) - column * along - row * down
    else:
        return description
    axes = list(description.axes)
    for index, axis in enumerate(axes):
        if axis.name in ("y", "x"):
            axis = axis_along(axis.length, axis.name, along if axis.name == "x" else down)
            axes[index] = replace(axis, start=_centre(geo) * (axis.step or 0))
    system = next(filter(None, (_geo_key(geo, key) for key in _SYSTEMS)), None)
    return replace(
        description, axes=tuple(axes), world=f"EPSG:{system}" if system else "a map", anchor=tuple(map(float, corner))
    )


def geo_tags(description: Description, header: Header) -> list[Tag]:
    geo = dict(header.geo)
    x, y = (next(axis for axis in description.axes if axis.name == name) for name in "xy")
    if geo and x.direction and y.direction and x.step and y.step:
        along, down = np.multiply(x.direction, x.step), np.multiply(y.direction, y.step)
        edges = tuple(replace(axis, start=(axis.start or 0) - _centre(geo) * (axis.step or 0)) for axis in (x, y))
        corner = replace(description, axes=edges).first_point()
        if _TRANSFORMATION in geo or along[1] or down[0] or along[0] < 0 or down[1] > 0:
            geo = {code: value for code, value in geo.items() if code not in (_PIXEL_SCALE, _TIE_POINTS)}
            geo[_TRANSFORMATION] = (*np.column_stack([along, down, np.zeros(3), corner]).ravel(), 0, 0, 0, 1)
        else:
            geo |= {_PIXEL_SCALE: (along[0], -down[1], *geo[_PIXEL_SCALE][2:]), _TIE_POINTS: (0, 0, 0, *corner)}
    return [
        (code, _GEO_TYPES[code], 0 if isinstance(value, str) else np.size(value), value, True)
        for code, value in geo.items()
    ]
