"""An update from end to end: judge the new rows, then move the levels, the indices and the calibration."""

from dataclasses import replace

from daskivm.engine.blas import one_blas_thread
from daskivm.model.findings import Findings
from daskivm.model.memory import Memory
from daskivm.model.predictor import Model
from daskivm.stages.adaptive.indices.state import MEAN, SPREAD, Role
from daskivm.stages.adaptive.updating.arrival import Arrival
from daskivm.stages.adaptive.updating.calibration import log_variance_of, updated_model
from daskivm.stages.adaptive.updating.findings import updated_findings
from daskivm.stages.adaptive.updating.levels import with_new_effects
from daskivm.stages.adaptive.updating.retesting import FEWEST_TO_START, retested
from daskivm.stages.adaptive.updating.steps import stepped
from daskivm.stages.adaptive.updating.watching import Watched, fits_worse


@one_blas_thread()
def update_default(arrival: Arrival, model: Model, findings: Findings) -> tuple[Model, Findings, Memory]:
    """The updated model, findings and memory. The old ones are not changed, so a failure loses nothing."""
    memory, known = arrival.memory, {MEAN: arrival.memory.mean, SPREAD: arrival.memory.spread}
    watched = Watched.of(arrival, model, findings)

    state = arrival.state_at(arrival.functions_of(model), findings.pvalue)
    predicted = log_variance_of(state, model.calibration)
    if state.sample.factors:
        state = arrival.state_at(with_new_effects(arrival, state, model), findings.pvalue)
    with_levels, old, terms = state, model, memory.terms
    # A correction of the spread reads the indices, and a few rows cannot show whether a step still suits it.
    if may_step := not state.corrected_spread or len(state.sample) >= FEWEST_TO_START:
        for role in Role:
            state, known[role] = retested(arrival, state, role, known[role], predicted)
        state, terms = stepped(arrival, state, known)
    model, log_variance = updated_model(arrival, state, old)
    if may_step and fits_worse(arrival, model, old):
        state, terms, known = with_levels, memory.terms, {MEAN: memory.mean, SPREAD: memory.spread}
        model, log_variance = updated_model(arrival, state, old)

    sample, share = state.sample, arrival.share
    memory = replace(
        memory,
        origin=replace(memory.origin, codes=arrival.draw.dropped_codes, cautions=watched.cautions),
        later=watched.later,
        fingerprint=memory.fingerprint and memory.fingerprint.joined(arrival.row_hashes),
        mean=replace(known[MEAN], sums=state.mean.sums or known[MEAN].sums),
        spread=replace(known[SPREAD], sums=state.spread.sums or known[SPREAD].sums),
        terms=terms,
        rows=sample.n_rows,
        length=memory.length + arrival.passes.length,
        weight=memory.weight / (1 - share),
        y_moments=(1 - share) * memory.y_moments + share * sample.mean(sample.y[:, None] ** [1, 2]),
    )
    findings = updated_findings(arrival, state, model, log_variance, findings, memory, watched.is_typical)
    return model, findings, memory
