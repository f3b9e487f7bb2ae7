# From the root of the repository:  docker build -f docker/Dockerfile -t graem-dask .

FROM python:3.11-slim-bookworm AS build
# Debian drops old versions of a package, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ libsuitesparse-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY graem_dask graem_dask
ENV SUITESPARSE_INCLUDE_DIR=/usr/include/suitesparse
RUN python -m venv /opt/graem \
    && /opt/graem/bin/pip install --no-cache-dir --constraint constraints.txt ".[cholmod]"

FROM python:3.11-slim-bookworm
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libcholmod3 tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-log-init --create-home graem
COPY --from=build /opt/graem /opt/graem
# Kernels are compiled for the processor at hand, so they are cached at run time.
ENV PATH=/opt/graem/bin:$PATH NUMBA_CACHE_DIR=/tmp/numba
WORKDIR /home/graem
COPY jobs jobs
COPY docker/seed.py docker/
USER 10001:10001
RUN python -c "import sksparse.cholmod"
ENTRYPOINT ["tini", "--"]
CMD ["graem", "--help"]
