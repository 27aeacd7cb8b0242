"""The devices and threads that a simulation may use."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxbandit.core import host, memory


class Machine(NamedTuple):
    devices: tuple[Any, ...]  # each block is spread over all of them
    threads: int  # blocks under way at once
    is_cpu: bool

    @classmethod
    def of(cls, devices: Sequence[Any] | None = None) -> "Machine":
        if devices is None:
            chosen = jax.default_device.value
            is_device = isinstance(chosen, jax.Device)
            devices = [chosen] if is_device else jax.local_devices(backend=chosen)
        if not devices:
            raise ValueError("devices must hold at least one device; see jax.local_devices()")
        is_cpu = devices[0].platform == "cpu"
        threads = max(1, host.cores() // len(devices)) if is_cpu else 1
        return cls(tuple(devices), threads, is_cpu)

    @property
    def platform(self) -> str:
        """As `lax.platform_dependent` names it. A device of either maker only says "gpu"."""
        device = self.devices[0]
        if self.is_cpu or device.platform not in ("gpu", "cpu"):
            return device.platform
        version = getattr(getattr(device, "client", None), "platform_version", "")
        return "rocm" if "rocm" in version.lower() else "cuda"

    def device_bytes(self) -> float:
        """What JAX may use of the smallest device. CPU devices share the machine's memory."""
        if self.is_cpu:
            return memory.capacity() / len(self.devices)
        return min(map(_device_bytes, self.devices))


def _device_bytes(device: Any) -> float:
    # A device that only compiles has no statistics.
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        if limit := (device.memory_stats() or {}).get("bytes_limit"):
            return limit
    return getattr(device, "device_memory_bytes_limit", None) or memory.capacity()
