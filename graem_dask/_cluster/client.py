"""A runner on a Dask scheduler: the user's, the program's own Client's, or a local one."""

import logging
import ssl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
from dask.utils import parse_timedelta
from distributed import Client, LocalCluster, Security
from distributed.client import FutureCancelledError
from distributed.comm import CommClosedError

from graem_dask._cluster import admission
from graem_dask._cluster.gateway import gateway_security
from graem_dask._cluster.holding import holding_workers
from graem_dask._cluster.local import local_cluster, tune_local
from graem_dask._cluster.remote import ClusterRunner
from graem_dask._cluster.runner import Runner
from graem_dask._errors import GraemError, InputError
from graem_dask._progress import Reporter
from graem_dask._settings.cluster import ClusterSettings


@contextmanager
def cluster_runner(
    address: str | None, settings: ClusterSettings, reporter: Reporter
) -> Iterator[Runner]:
    """Yield a runner on the scheduler at `address`, or on a new local cluster if there is none."""
    with ExitStack() as stack:
        if address:
            _check_address(address)
        target = address or stack.enter_context(local_cluster(settings))
        yield stack.enter_context(runner_on(target, settings, reporter))


@contextmanager
def runner_on(
    target: str | LocalCluster,
    settings: ClusterSettings,
    reporter: Reporter,
    security: Security | None = None,
) -> Iterator[Runner]:
    """Connect a new Client to `target`, and yield a runner whose workers are monitored.

    An existing cluster must run this release and supply the least number of workers, which are then
    kept from scaling down.
    """
    patience = settings.wait or parse_timedelta(
        dask.config.get("distributed.comm.timeouts.connect")
    )
    if isinstance(target, str) and target.startswith("gateway://") and not security:
        security = gateway_security(target, patience)
    with _client(target, patience, security) as client, ExitStack() as held:
        if isinstance(target, str):
            admission.check_scheduler(client)
            least = settings.min_workers or 1
            held.enter_context(holding_workers(client, least, patience, reporter))
            admission.check_releases(client, list(client.nthreads()))
        else:
            tune_local(client, settings)
        runner = ClusterRunner(client, reporter)
        reporter.note(
            f"Cluster: {len(runner.workers)} worker(s), {runner.threads} thread(s). "
            f"Dashboard: {client.dashboard_link}"
        )
        with runner.watched(patience), _explaining_failures(runner):
            yield runner


def address_of(client: object) -> str:
    """Return the scheduler address of a user's Client, refusing one that is closed or is no
    Client."""
    if not isinstance(client, Client):
        raise InputError(f"the client is a {type(client).__name__}; give a distributed.Client")
    if client.scheduler is None or client.status == "closed":
        raise InputError("the Dask Client is closed; give one that is connected")
    return str(client.scheduler.address)


@contextmanager
def _explaining_failures(runner: ClusterRunner) -> Iterator[None]:
    """Turn a failure of the cluster, or a lost connection, into a GraemError that explains it."""
    try:
        yield
    except Exception as error:
        is_cut_off = runner.client.status != "running" or isinstance(error, CommClosedError)
        if is_cut_off:  # or it logs a traceback for each attempt to reconnect
            logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        if runner.failure:
            raise runner.failure from None
        if isinstance(error, FutureCancelledError) or (
            is_cut_off and not isinstance(error, GraemError)
        ):
            raise GraemError(
                "the connection to the scheduler was lost; once it is back, run the command again"
            ) from None
        raise


def _check_address(address: str) -> None:
    """Refuse a scheduler address that is malformed or does not suit Dask's TLS settings.

    It is checked first since a Client that fails on these prints a traceback as it is collected.
    """
    if "@" in address:
        raise InputError("a scheduler's address takes no user or password; Dask uses TLS for that")
    scheme, security = address.split("://")[0] if "://" in address else "tcp", Security()
    if scheme not in ("tcp", "tls", "ws", "wss", "ucx", "ucxx", "inproc", "gateway"):
        raise InputError(f"--scheduler {address}: write it like tcp://host:8786")
    if scheme == "tls" and not all(
        map(security.get_tls_config_for_role("client").get, ("ca_file", "cert"))
    ):
        raise GraemError(f"{address} needs Dask's distributed.comm.tls keys: ca-file and client")
    if scheme == "tcp" and security.require_encryption:
        raise InputError(f"Dask is set to require encryption, so write {address} with tls://")


def _client(target: str | LocalCluster, patience: float, security: Security | None) -> Client:
    """Connect a Client within `patience` seconds, turning failures into errors with a remedy."""
    try:
        return Client(target, set_as_default=False, timeout=patience, security=security)
    except (FileNotFoundError, ssl.SSLError) as error:
        raise GraemError(f"Dask's TLS certificates cannot be used: {error}") from None
    except OSError as error:
        raise GraemError(
            f"no Dask scheduler answers at {target} ({error}); check the address and any TLS "
            "certificates, start one with `dask scheduler`, or raise --wait"
        ) from None
    except ValueError as error:
        raise InputError(f"--scheduler {target}: {error}; write it like tcp://host:8786") from None
