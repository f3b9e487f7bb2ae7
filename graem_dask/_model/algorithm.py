"""Algorithm 1 of the paper. Its baselines are the same, with no round of EM."""

from typing import NamedTuple

from graem_dask._model.descent.gain import measure_gain
from graem_dask._model.descent.phases import Phases
from graem_dask._model.output.outcome import Outcome, no_graph_extras
from graem_dask._model.pruning.rules import EdgeRule
from graem_dask._model.pruning.verdict import in_light_of


class Plan(NamedTuple):
    phases: Phases  # fit the factors, from a cold start or a warm one
    rule: EdgeRule  # decides which edges they are fitted with
    measures_gain: bool = True  # if there are graphs, and settings were searched for


def fit_by_em(plan: Plan) -> Outcome:
    phases, rule, measures_gain = plan

    # Line 1: PMF, the fit with no graph. A start for the fit with graphs comes from it.
    start = phases.start()
    estimate = rule.begin(start)

    # Line 2: until converged.
    for round_number in range(rule.most_rounds):
        # Line 3, the M-step: score every input edge from the factors, and drop the contested.
        prunings = rule.m_step(start, estimate, round_number)
        # Line 4, the E-step: fit the factors under the edges that are left.
        estimate = estimate._replace(prunings=prunings)
        if rule.calls_for_refit(prunings):
            estimate = estimate._replace(fitted=phases.e_step(start, estimate.fitted, prunings))
        if rule.has_converged(prunings):
            break

    fitted, prunings, _ = estimate = rule.end(estimate)
    graphs, gain = rule.graphs(estimate), None
    if measures_gain and graphs and phases.trainer.has_searched:
        gain = measure_gain(
            phases.objective, phases.trainer, start.pmf, rule.ablation(start, estimate)
        )

    # The paper holds no ratings out. Ours have guided every choice so far, and now join the rest.
    final, unknown = phases.objective.with_unknown_rows(phases.finish(fitted, graphs), graphs)
    return Outcome(
        final=final,
        before_final=fitted.factors,
        unknown=unknown,
        phase_settings=phases.settings_found(start, fitted),
        prunings=prunings,
        verdicts=in_light_of(gain, start.verdicts),
        gain=gain,
        scores=phases.scores,
        extras=phases.objective.extras(fitted.hyper) | no_graph_extras(start.pmf.factors),
    )
