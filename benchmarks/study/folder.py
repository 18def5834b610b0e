"""The study's folder: one file for each finished piece of work, written whole or not at all."""

import json
import shutil
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import safe_open
from safetensors.numpy import save

from localizer.errors import InputError
from localizer.methods.interface import Model
from localizer.radio.sounder import Sounder
from rmstore.formats.files.saving import replacing

Arrays = Mapping[str, Any]


class Folder:
    """Files results under the name of the model behind them, so `forget` can drop them together."""

    def __init__(self, path: Path, identity: Mapping[str, Any]) -> None:
        self.path = path
        self.identity = self.figures("study", lambda: identity)
        if self.identity != identity:
            raise InputError(
                f"{path} holds a study of {self.identity}, not of {identity}. "
                "Give another --folder."
            )

    def figures(self, name: str, compute: Callable[[], Any]) -> Any:
        file = self.path / f"{name}.json"
        if not file.exists():
            _write(file, json.dumps(compute(), indent=1).encode())
        return json.loads(file.read_text())

    def model(self, name: str, sounder: Sounder, fit: Callable[[], Model]) -> tuple[Model, float]:
        """Load the model, or fit and save it. Also returns the CPU seconds that fitting took."""
        stem = f"{sounder.bandwidth_hz / 1e6:g}MHz-{sounder.antennas}"
        file = self.path / "work" / name / f"{stem}.safetensors"
        if not file.exists():
            started_s = time.process_time()
            model = fit()
            spent_s = time.process_time() - started_s
            described = {"settings": model.settings, "format_version": model.format_version}
            arrays = {key: np.array(value, order="C") for key, value in model.arrays.items()}
            _write(
                file,
                save(arrays, metadata={"model": json.dumps(described), "fit_cpu_s": str(spent_s)}),
            )
        with safe_open(file, "numpy") as stored:
            arrays = {key: stored.get_tensor(key) for key in stored.keys()}  # noqa: SIM118
            notes = stored.metadata()
        return Model(arrays=arrays, **json.loads(notes["model"])), float(notes["fit_cpu_s"])

    def answers_path(self, model_name: str, system_name: str, label: str) -> Path:
        return self.path / "work" / model_name / f"{system_name} at {label}.npz"

    def save_answers(self, file: Path, answers: Arrays) -> None:
        file.parent.mkdir(parents=True, exist_ok=True)
        with replacing(file) as stream:
            np.savez(stream, **answers)

    def forget(self, model_name: str) -> None:
        if (work := self.path / "work" / model_name).exists():
            shutil.rmtree(work)


def _write(file: Path, content: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    with replacing(file) as stream:
        stream.write(content)
