#!/bin/bash
# From the root of the repository, with graem-dask[slurm] in the active environment:
#     sbatch deploy/slurm/refit.sbatch JOB.toml [flags of refit.py]
# This job holds the scheduler and the client. The workers are jobs of their own.
#SBATCH --job-name=graem-refit
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=06:00:00
#SBATCH --requeue
set -euo pipefail

exec python deploy/slurm/refit.py "$@"
