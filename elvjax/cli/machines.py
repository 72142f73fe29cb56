"""One command on several devices, or as several processes that `jax.distributed` joins."""

import contextlib
import functools
import ipaddress
import os
import re
import socket
import sys
import time
import traceback
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

from elvjax.cli.console import BAD_INPUT, FAILED, Console, discard_output
from elvjax.errors import InputError

_MOST_DEVICES = 1024


class Machines(NamedTuple):
    """The flags that say where a command runs."""

    devices: int | None
    coordinator: str | None
    processes: int | None
    process: int | None
    patience: int

    @property
    def leads(self) -> bool:
        """Whether this process prints and writes: all but the later ones of several do."""
        return self.process not in range(1, self.processes or 0)

    @contextlib.contextmanager
    def joined(self, console: Console) -> Iterator[None]:
        """A block in which this process has its devices, and has joined the others.

        It must be entered before JAX computes anything.
        """
        import jax

        self._check()
        if self.devices is not None:
            jax.config.update("jax_num_cpu_devices", self.devices)
        if self.coordinator is None:
            yield
            return
        console.progress(f"Waiting for {self.processes} processes")
        self._connect(console, self.coordinator)
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            if not re.search(r"gloo|nccl|UNAVAILABLE|DEADLINE_EXCEEDED", str(error), re.I):
                _leave(console, traceback.format_exc(), FAILED)
            _leave(
                console,
                "Another process of this run was lost, so it cannot go on. Start all of them "
                f"again; scenarios resume where they stopped. JAX says: {error}",
                FAILED,
            )

    def _check(self) -> None:
        if self.devices is not None and not 1 <= self.devices <= _MOST_DEVICES:
            raise InputError(f"--devices is {self.devices}. Give from 1 to {_MOST_DEVICES}.")
        if (self.coordinator, self.processes, self.process) == (None, None, None):
            return
        if self.coordinator is None or self.processes is None or self.process is None:
            raise InputError("Give --coordinator, --processes and --process together.")
        if not 0 <= self.process < self.processes:
            raise InputError(
                f"--process is {self.process}, of {self.processes}. Number the processes from 0."
            )
        port = re.fullmatch(r".+:(\d{1,5})", self.coordinator, re.ASCII)
        if not port or not 0 < int(port[1]) < 2**16:
            raise InputError(
                f"--coordinator is {self.coordinator}. Give process 0's address and a free port, "
                "as HOST:PORT."
            )
        if self.patience < 5:
            raise InputError(f"--patience is {self.patience}. Give at least 5 seconds.")

    def _connect(self, console: Console, address: str) -> None:
        import jax

        host, _, port = address.rpartition(":")
        # JAX meets these two mistakes by aborting the process.
        if self.process == 0:
            own = _check_port(host.strip("[]"), int(port))
        else:
            own = _wait_for(host.strip("[]"), int(port), self.patience)
        _keep_output_clean()
        # That service takes SIGTERM for a notice, and carries on.
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(
            address,
            self.processes,
            self.process,
            cluster_detection_method="deactivate",
            # By default it listens on every interface, and it asks for no password.
            coordinator_bind_address=address,
            initialization_timeout=self.patience,
            heartbeat_timeout_seconds=self.patience,
        )
        try:
            _listen_only_at(own)
        except (ImportError, AttributeError, TypeError, RuntimeError) as error:
            _leave(
                console,
                f"JAX {jax.__version__} cannot be made to listen at {own} alone ({error}). Its "
                "connections have no password, so run one process, or install another JAX.",
                BAD_INPUT,
            )


@contextlib.contextmanager
def agreed() -> Iterator[list[Any]]:
    """A block that reads inputs and lists them. If a process has others, or fails, all stop."""
    from elvjax.programs.devices import check_hosts_agree

    inputs: list[Any] = []
    try:
        yield inputs
    except InputError:
        with contextlib.suppress(InputError):
            check_hosts_agree("failed")
        raise
    check_hosts_agree(inputs)


def _check_port(host: str, port: int) -> str:
    """Return the address at which process 0 will listen, if it can."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        own = str(socket.getaddrinfo(host, port, family)[0][4][0])
        if ipaddress.ip_address(own).is_unspecified:
            raise OSError("that is every interface")
        socket.create_server((own, port), family=family).close()
        return own
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Process 0 cannot listen at {host}:{port} ({error}). Give --coordinator this host's "
            "own address and a free port."
        ) from None


def _wait_for(host: str, port: int, patience: int) -> str:
    """Wait for process 0 to listen, and return the address from which this host reaches it."""
    deadline = time.monotonic() + patience
    while True:
        try:
            with socket.create_connection((host, port), timeout=patience) as connection:
                return connection.getsockname()[0]
        except (OSError, UnicodeError) as error:
            if time.monotonic() > deadline:
                raise InputError(
                    f"Process 0 did not answer at {host}:{port} in {patience} seconds ({error}). "
                    "Start it with the same --coordinator, or raise --patience."
                ) from None
            time.sleep(0.2)


def _listen_only_at(address: str) -> None:
    """Make Gloo, which carries arrays between CPUs, listen at `address` and not at the host's name.

    JAX has no setting for that, so its CPU backend is registered again with our own collectives.
    """
    from jax._src import config, distributed, xla_bridge
    from jaxlib import _jax  # pyright: ignore[reportAttributeAccessIssue]

    if config.cpu_collectives_implementation.value == "gloo":
        client: Any = distributed.global_state.client
        collectives = _jax.make_gloo_tcp_collectives(client, hostname=address)
        backend = functools.partial(xla_bridge.make_cpu_client, collectives)
        xla_bridge.register_backend_factory("cpu", backend, fail_quietly=False)


def _keep_output_clean() -> None:
    """Keep Gloo's logs, which go to the descriptor of standard output, out of the result."""
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding)
    discard_output()


def _leave(console: Console, message: str, status: int) -> NoReturn:
    """Report an error and end the process.

    At once: an ordinary exit would wait for every other process to end too.
    """
    console.result["error"] = message
    console.fail(message)
    console.close()
    sys.stdout.flush()
    os._exit(status)
