"""Algorithm 1 of the paper: EM that alternates edge pruning with graph-regularised ALS.

The baseline methods run the same code, with no rounds of EM.
"""

from graem_dask._model.descent.gain import measure_gain
from graem_dask._model.descent.phases import Phases
from graem_dask._model.output.outcome import Outcome, no_graph_extras
from graem_dask._model.pruning.rules import EdgeRule
from graem_dask._model.pruning.verdict import revise_by_gain


def fit_by_em(phases: Phases, rule: EdgeRule, measures_gain: bool) -> Outcome:
    """Fit the factors and prune the graphs by EM, and return all that is to be stored.

    `phases` runs ALS, from a cold start or a warm one, and `rule` decides which edges it uses. With
    `measures_gain`, an ablation measures what the graphs add to the held-out score, provided that
    there are graphs and that hyperparameters were searched for.
    """
    # Line 1: PMF, the fit with no graph. A start for the fit with graphs comes from it.
    start = phases.start()
    estimate = rule.begin(start)

    # Line 2: until converged.
    for round_number in range(rule.most_rounds):
        # Line 3, the M-step: score every input edge from the factors, and drop the contested.
        prunings = rule.m_step(start, estimate, round_number)
        # Line 4, the E-step: fit the factors under the edges that are left.
        estimate = estimate._replace(prunings=prunings)
        if rule.needs_refit(prunings):
            estimate = estimate._replace(fitted=phases.e_step(start, estimate.fitted, prunings))
        if rule.has_converged(prunings):
            break

    fitted, prunings, _ = estimate = rule.end(estimate)
    graphs, gain = rule.graphs(estimate), None
    if measures_gain and graphs and phases.trainer.has_searched:
        ablation = rule.ablation(start, estimate)
        gain = measure_gain(phases.objective, phases.trainer, start.pmf, ablation)

    # The paper holds no ratings out. Ours were for validation, and the last sweeps train on them.
    final, unknown = phases.objective.with_unknown_rows(phases.finish(fitted, graphs), graphs)
    return Outcome(
        final=final,
        before_final=fitted.factors,
        unknown=unknown,
        phase_settings=phases.settings_found(start, fitted),
        prunings=prunings,
        verdicts=revise_by_gain(gain, start.verdicts),
        gain=gain,
        scores=phases.scores,
        extras=phases.objective.extras(fitted.hyper) | no_graph_extras(start.pmf.factors),
    )
