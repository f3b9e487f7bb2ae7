"""Resolves `--method` and `--prune`. Nothing else in the model reads those two settings."""

from dataclasses import dataclass
from typing import Literal

from graem_dask._settings.model import ModelSettings


@dataclass(frozen=True)
class Method:
    """What a fit does with its graphs, and whether it optimises or samples."""

    # How edges are pruned or weighted: `pruning/rules.py` has a class for each.
    rule: Literal["ignore", "given", "keep", "sign", "mixture", "evidence"]
    fits_pmf: bool = True  # runs ALS with no graph to convergence, before any graph is used
    drops_edges: bool = False  # under `--prune none` they are scored, but kept
    samples: bool = False  # Gibbs sampling of the posterior, instead of ALS for its mode
    # Whether edges are scored from a fit with no graph, which a warm start then needs too.
    scores_by_pmf: bool = False

    @staticmethod
    def of(settings: ModelSettings) -> "Method":
        """Return the method that `--method`, `--prune` and `--objective` select."""
        if not settings.method.startswith("graem"):
            return Method("ignore") if settings.method == "pmf" else Method("given", fits_pmf=False)
        if settings.objective == "ranking":
            return Method("keep" if settings.prune == "none" else "evidence")
        samples, given = settings.method == "graem-bayes", settings.prune
        default: Literal["mixture", "sign"] = "mixture" if samples else "sign"
        rule = default if given is None or given == "none" else given
        by_pmf = rule == "evidence" or (rule == "sign" and not samples)
        return Method(rule, drops_edges=given != "none", samples=samples, scores_by_pmf=by_pmf)

    @property
    def uses_graphs(self) -> bool:
        return self.rule != "ignore"

    @property
    def scores_edges(self) -> bool:
        return self.rule in ("sign", "mixture", "evidence")

    def unread_settings(self) -> list[str]:
        """Return the names of the settings that have no effect under this method."""
        is_read = {
            "tau": self.rule == "sign" and self.drops_edges,
            "covariance": self.rule == "sign",
            "rated_term": self.samples,
            "em_rounds": self.rule in ("sign", "mixture") and not self.samples,
        }
        return [name for name, read in is_read.items() if not read]
