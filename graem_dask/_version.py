"""The release. A run resumes, and a cluster is admitted, only under the very same one."""

__version__ = "0.4.0"
