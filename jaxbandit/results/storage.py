"""A result on disk. docs/formats.md has the format."""

import json
from typing import Any

import numpy as np

from jaxbandit.core import files
from jaxbandit.results import states

FORMAT_VERSION = 3
_ARRAYS = "rounds", "regret", "failed_at", "run_numbers"
_METADATA = "labels", "config", "provenance"
_RECORDED, _STATE = "recorded/", "last/"


def write(path: files.PathLike, fields: dict[str, Any]) -> None:
    arrays = {name: fields[name] for name in _ARRAYS}
    arrays |= {_RECORDED + name: values for name, values in fields["recorded"].items()}
    arrays |= {_STATE + name: values for name, values in states.as_arrays(fields["state"]).items()}
    metadata = np.array(json.dumps({name: fields[name] for name in _METADATA}).encode())
    # The lowest version that can hold it, so that earlier releases read what they can.
    version = np.array(3 if "pooled" in fields["config"] else 2 if fields["rounds"].ndim > 1 else 1)
    files.write_arrays(path, {"format_version": version, "metadata": metadata, **arrays})


def read(path: files.PathLike) -> dict[str, Any]:
    arrays = files.read_arrays(path)
    try:
        version = int(arrays["format_version"])
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this jaxbandit reads up to "
                f"{FORMAT_VERSION}; upgrade jaxbandit"
            )
        metadata = json.loads(arrays["metadata"].item())
        fields = {name: arrays[name] for name in _ARRAYS} | {
            name: metadata[name] for name in _METADATA
        }
    except KeyError as error:
        raise ValueError(f"{path} is not a jaxbandit result: it has no {error}") from None
    recorded, state = (
        {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
        for prefix in (_RECORDED, _STATE)
    )
    labels = tuple(metadata["labels"])
    return fields | {"labels": labels, "recorded": recorded, "state": states.from_arrays(state)}
