"""Runs a job file on workers that dask-jobqueue submits to SLURM."""

import os
import signal
import subprocess
import sys

import click
from dask_jobqueue import SLURMCluster
from distributed import Security


@click.command(help=__doc__)
@click.argument("job_file")
@click.option("--workers", default=4, help="Worker jobs.")
@click.option("--cores", default=4, help="Threads of each.")
@click.option("--memory", default="8GB", help="Memory of each.")
@click.option("--queue", help="The partition.")
@click.option("--walltime", default="06:00:00")
@click.option("--host", help="The scheduler's address. Default: this node's own.")
@click.option("--wait", default=3600, help="Seconds that the workers may spend in the queue.")
def main(job_file: str, workers: int, host: str | None, wait: int, **resources: str) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the workers are cancelled
    # Other users share the network, and a scheduler runs any code that it is sent.
    security = Security.temporary()
    scheduler = {"dashboard_address": "127.0.0.1:0"} | ({"host": host} if host else {})
    with (
        SLURMCluster(
            n_workers=workers,
            processes=1,  # threads share the factors, and processes would each hold a copy
            security=security,
            shared_temp_directory=os.getcwd(),  # for the workers' keys
            scheduler_options=scheduler,
            worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
            **resources,
        ) as cluster,
    ):
        tls = {
            "DASK_DISTRIBUTED__COMM__TLS__CA_FILE": security.tls_ca_file,
            "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT": security.tls_client_cert,
            "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY": security.tls_client_key,
        }
        flags = (
            f"--scheduler={cluster.scheduler_address}",
            f"--min-workers={workers}",
            f"--wait={wait}",
        )
        command = sys.executable, "-m", "graem_dask", "run", job_file, *flags
        status = subprocess.call(command, env=os.environ | tls)
    sys.exit(status)


if __name__ == "__main__":
    main()
