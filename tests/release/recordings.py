"""The file format of recorded fixes: a model, the observations it was given, and its answers.

A recording is an .npz file. Its key `header` holds JSON, and every other key is a plain array.
Only public names are used here, so that this module also runs against an earlier release.
"""

import json
from dataclasses import asdict, dataclass

import numpy as np

import localizer
from tests.scenes import courtyard

FIX_COLUMNS = ("x_m", "y_m", "radius_m", "status", "basis", "snr_db")
_SET_COLUMNS = ("score", "error_m", "misfit")


@dataclass(frozen=True)
class Batch:
    """Observations, and the fixes that the recorded model gave for them on a courtyard map."""

    name: str
    courtyard: tuple  # The map's columns, rows and spacing in metres.
    observations: localizer.Observations
    fixes: dict


def courtyard_map(shape):
    return localizer.build_map(courtyard(*shape))


def compacted(observations):
    """The observations, rounded so that they compress well. Round before locating them."""
    arrays = observations.to_arrays()
    for name in {"power", "profile"} & set(arrays):
        arrays[name] = arrays[name].astype(np.float16)
    if "csi" in arrays:
        # Eight steps to the noise's standard deviation. The offset keeps samples from being zero.
        arrays["csi"] = (np.round(8 * arrays["csi"]) + 0.5).astype(np.complex64)
    return localizer.Observations.from_arrays(arrays)


def write(path, trained, batches):
    sets = trained.calibration.sets
    header = {
        "method": trained.method,
        "sounder": asdict(trained.sounder),
        "settings": trained.model.settings,
        "format_version": trained.model.format_version,
        "correction": asdict(trained.calibration.correction),
        "sets": [[asdict(one.condition), one.first_arrival_aligned, one.basis] for one in sets],
        "batches": {one.name: one.courtyard for one in batches},
    }
    groups = {"model": trained.model.arrays}
    for place, one in enumerate(sets):
        groups[f"set {place}"] = {name: getattr(one, name) for name in _SET_COLUMNS}
    for one in batches:
        groups[f"observations {one.name}"] = one.observations.to_arrays()
        groups[f"fixes {one.name}"] = one.fixes
    arrays = {f"{group}/{k}": v for group, values in groups.items() for k, v in values.items()}
    np.savez_compressed(path, header=json.dumps(header), **arrays)


def read(path):
    """The trained method, and its batches."""
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].item())

    def group(name):
        prefix = f"{name}/"
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    sets = tuple(
        localizer.CalibrationSet(
            condition=localizer.Condition(**condition),
            first_arrival_aligned=aligned,
            basis=basis,
            **group(f"set {place}"),
        )
        for place, (condition, aligned, basis) in enumerate(header["sets"])
    )
    trained = localizer.Trained(
        method=header["method"],
        sounder=localizer.Sounder(**header["sounder"]),
        model=localizer.Model(
            settings=header["settings"],
            arrays=group("model"),
            format_version=header["format_version"],
        ),
        calibration=localizer.Calibration(
            sets=sets, correction=localizer.Correction(**header["correction"])
        ),
    )
    batches = [
        Batch(
            name,
            tuple(shape),
            localizer.Observations.from_arrays(group(f"observations {name}")),
            group(f"fixes {name}"),
        )
        for name, shape in header["batches"].items()
    ]
    return trained, batches
