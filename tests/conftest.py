import json
import os
import socket
import subprocess
import tempfile
from dataclasses import dataclass

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from graem_dask._cli.main import run
from graem_dask._cli.startup import collect_less_often
from graem_dask._model.bayes import sampler
from graem_dask._model.descent import training
from graem_dask._model.layout import blocks as layout
from tests.servers import dask_cluster, refusing_port, s3_server
from tests.support import planted

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")

# As in a command. Spare BLAS threads would spin on the core of the other test process.
collect_less_often()
threadpool_limits(1, "blas")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Leave out the slow tests and servers.")


def pytest_configure():
    """Keep temporary files in memory where there is room, since most tests write many."""
    if "TMPDIR" not in os.environ and os.access("/dev/shm", os.W_OK):
        room = os.statvfs("/dev/shm")
        if room.f_bavail * room.f_frsize > 4e9 and not room.f_flag & os.ST_NOEXEC:
            os.environ["TMPDIR"] = tempfile.tempdir = "/dev/shm"


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=list(filter(_is_slow, items)))
        items[:] = [item for item in items if not _is_slow(item)]


def _is_slow(item):
    """Most commands start a local cluster."""
    return bool(item.get_closest_marker("slow") or {"cluster", "graem"} & set(item.fixturenames))


def _refuse_servers(*arguments, **options):
    pytest.fail("a quick test starts a server or a process; mark it as slow")


@pytest.fixture(scope="session", autouse=True)
def _nothing_from_the_machine(pytestconfig):
    """No test may find the developer's own cluster, credentials or S3."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AWS_", "DASK_SCHEDULER", "FSSPEC_")):
                patch.delenv(name)
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy-key")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-secret")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        is_quick = pytestconfig.getoption("quick")
        with (refusing_port if is_quick else s3_server)() as port:
            patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
            if is_quick:
                patch.setattr(socket.socket, "listen", _refuse_servers)
                patch.setattr(subprocess.Popen, "__init__", _refuse_servers)
            yield


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """A separately started `dask scheduler` with two worker processes."""
    with dask_cluster(tmp_path_factory.mktemp("cluster"), 2) as started:
        yield started


@pytest.fixture
def spread(monkeypatch):
    """Spread a fit over the workers, though it is so tiny that one would be quicker."""
    monkeypatch.setattr(layout, "_TINY_SWEEP", 0)


@pytest.fixture
def frequent_checkpoints(monkeypatch):
    """After every two ALS sweeps or three Gibbs sweeps, so that a short fit has several."""
    monkeypatch.setattr(training, "_CHECKPOINT_EVERY", 4)
    monkeypatch.setattr(sampler, "_STRETCH", 3)


@pytest.fixture(scope="session")
def data():
    return planted()


@pytest.fixture(scope="session")
def files(data, tmp_path_factory):
    return data.write(tmp_path_factory.mktemp("files"))


@dataclass
class Finished:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def refusal(self):
        assert self.status == 2, self.err
        assert "Traceback" not in self.err
        return self.err


@pytest.fixture
def graem(capfd):
    """Run a command in this process."""

    def call(*arguments):
        capfd.readouterr()
        status = run([str(argument) for argument in arguments])
        return Finished(status, *capfd.readouterr())

    return call
