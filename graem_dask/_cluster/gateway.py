"""The keys of a Dask Gateway cluster, whose address is like `gateway://host:port/name`."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from urllib.parse import urlsplit

import dask
from distributed import Security

from graem_dask._errors import GraemError, InputError


def gateway_security(address: str, patience: float) -> Security:
    """Fetch the TLS credentials of the Dask Gateway cluster at `address`.

    Each cluster has separate keys, which the gateway's REST API gives to its owner.
    """
    try:
        import aiohttp
        from dask_gateway import Gateway, GatewayClusterError, GatewayServerError
    except ImportError:
        raise InputError(f"{address} needs: pip install 'graem-dask[gateway]'") from None
    if not (name := urlsplit(address).path.strip("/")):
        raise InputError(f"{address} names no cluster; write it like gateway://host:8786/name")
    # The scheduler's host need not serve the API, so no password goes there on a guess.
    if not (api := dask.config.get("gateway.address", None)):
        raise InputError(
            f"{address} needs the gateway's web address; set DASK_GATEWAY__ADDRESS, or "
            "gateway.address in Dask's configuration"
        )

    async def describe() -> Any:
        async with Gateway(asynchronous=True) as gateway, asyncio.timeout(patience):
            return await gateway.get_cluster(name)

    try:
        with ThreadPoolExecutor(1) as pool:  # a notebook's thread has an event loop already
            cluster = pool.submit(asyncio.run, describe()).result()
    except ValueError:
        raise InputError(f"the gateway at {api} has no cluster {name}") from None
    except (OSError, aiohttp.ClientError, GatewayClusterError, GatewayServerError) as error:
        raise GraemError(
            f"the gateway at {api} did not describe the cluster {name} "
            f"({str(error) or 'no answer'}); check Dask's gateway.address and gateway.auth"
        ) from None
    if cluster.security is None:
        raise GraemError(f"the gateway's cluster {name} is {cluster.status.name.lower()}")
    return cluster.security
