"""What a fitted estimator holds: a version in memory, and its arrays as attributes."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from graem_dask._serve.lists.online import OnlineRecommender
from graem_dask._serve.predictor import Predictor
from graem_dask._sides import SIDES
from graem_dask._store import snapshot
from graem_dask._store.model import StoredModel
from graem_dask._store.views import Additions, ExtendedModel


class FittedState:
    """The fitted attributes of `GRAEM`, and the in-memory model that they come from."""

    summary_: dict[str, Any]
    mean_: float
    scale_: float
    user_ids_: NDArray[Any]
    item_ids_: NDArray[Any]
    user_factors_: NDArray[np.float32]
    item_factors_: NDArray[np.float32]
    user_bias_: NDArray[np.float32]
    item_bias_: NDArray[np.float32]
    user_graph_: sp.csr_array | None
    item_graph_: sp.csr_array | None
    _objects: snapshot.Objects
    _additions: Additions | None
    _model: StoredModel
    _predictor: Predictor
    _online: OnlineRecommender | None = None  # the first `top` builds it

    def _set_fitted_state(
        self, objects: snapshot.Objects, additions: Additions | None = None
    ) -> None:
        """Open a model from its in-memory snapshot, extend it by any new nodes in `additions`, and
        set all fitted attributes from it."""
        model = snapshot.open_snapshot(objects)
        if additions:
            model = ExtendedModel(model.group, additions)
        graphs = {side: model.adjacency(side) for side in model.summary["graphs"]}
        self._objects, self._additions, self._model = objects, additions, model
        self._predictor = Predictor.load(model, model.has("user", "variance/factors"))
        self._online = None
        self.summary_ = dict(model.summary)
        self.mean_, self.scale_ = model.scaling.mean, model.scaling.scale
        for side in SIDES:
            nodes = self._predictor.side(side)
            ids = nodes.ids.take(np.arange(nodes.size)).to_numpy(zero_copy_only=False)
            setattr(self, f"{side}_ids_", ids)
            setattr(self, f"{side}_factors_", nodes.factors[:-1].copy())
            setattr(self, f"{side}_bias_", nodes.bias[:-1].copy())
            setattr(self, f"{side}_graph_", graphs.get(side))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_objects")
