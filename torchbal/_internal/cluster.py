"""Connecting to Ray. A Ray that torchbal starts is private to the machine."""

import ipaddress
import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

from torchbal._internal.threads import exclusive
from torchbal.errors import DataError


@exclusive()
def connect_to_ray(address: str | None = None, *, gpus_needed: bool = False, **options: Any) -> Any:
    """Return the `ray` module, connected. `options` go to `ray.init`.

    It keeps the connection that this process has, or else joins `address` or RAY_ADDRESS, or else starts a local Ray.
    """
    with _process_kept():
        try:
            import ray
            import ray.data
        except ImportError as error:
            raise DataError("The Ray engine needs the extra: pip install '.[ray]' in torchbal's folder.") from error
        options.setdefault("logging_level", logging.ERROR)
        given = address or os.environ.get("RAY_ADDRESS") or "local"
        try:
            if not ray.is_initialized():
                connect = partial(_start, ray) if given == "local" else partial(ray.init, given)
                connect(**options)
        except (ConnectionError, ValueError) as error:
            source = " (from RAY_ADDRESS)" if not address and given != "local" else ""
            raise DataError(f"Cannot connect to Ray at {given!r}{source}: {error}") from error
    # Ray would wait for one for ever.
    if gpus_needed and not ray.cluster_resources().get("GPU"):
        raise DataError("Each task needs a GPU, and this Ray has none. Add a node with one, or compute on the CPU.")
    return ray


def _start(ray: Any, **options: Any) -> None:
    """Start a Ray that listens on loopback only, and asks no cloud's metadata address where it is running.

    Ray has no public switch for either that works once it is imported, so two of its private names are replaced
    meanwhile. If a release drops them, nothing is started.
    """
    os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", RAY_USAGE_STATS_ENABLED="0")
    # On a machine with TPUs, Ray would ask for their type.
    options = {"include_dashboard": False} | options | {"resources": {"TPU": 0} | (options.get("resources") or {})}
    with ExitStack() as stack:
        try:
            stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
            # The dashboard's process starts even without a dashboard, and asks even with usage statistics off.
            if not options["include_dashboard"]:
                stack.enter_context(patch("ray._private.services.start_api_server", return_value=(None, None)))
            private = ipaddress.ip_address(ray.util.get_node_ip_address()).is_loopback
        except (AttributeError, ImportError):
            private = False
        if not private:
            raise ValueError(f"Ray {ray.__version__} cannot be held to this machine. Start it yourself, and name it.")
        ray.init("local", **options)


@contextmanager
def _process_kept() -> Iterator[None]:
    """Ray's start sets environment variables and replaces the handler of SIGTERM."""
    environment, handler = dict(os.environ), signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update({name: value for name, value in environment.items() if os.environ.get(name) != value})
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
