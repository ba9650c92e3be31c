"""What a certificate says."""

from collections.abc import Sequence

from .._result import Estimate, LimitResult
from .._search.constrained.report import APPROXIMATE, any_broken, percent, shortfall
from .trial import Finding

# Of more limits than this that were certified, or were not, only the number is said.
_NAMED = 5
_MORE = "About {:,} scenarios would do, as data or as n_scenarios."


def of(
    results: Sequence[LimitResult], findings: dict[int, Finding], chances: list[Estimate]
) -> str:
    """The verdict first, and one thing to do last. `chances` are those of breaking any."""
    failed = [i for i, each in enumerate(results) if not each.holds]
    said, cures = [], []
    for i in failed[:_NAMED]:
        sentence, cure = _failure(findings[i]) if i in findings else (_missed(results[i]), "")
        said.append(sentence)
        cures.append(cure)
    said += [f"{len(failed) - _NAMED} more limits are not certified."] * (len(failed) > _NAMED)
    kept = [i for i in range(len(results)) if i not in failed]
    if len(kept) > _NAMED:
        steered = sum(bool(findings[i].proposal) for i in kept if i in findings)
        said.append(f"{len(kept)} limits are certified.")
        said.append(f"For {steered} that is on steered draws. {APPROXIMATE}" * bool(steered))
    else:
        said += [_success(findings[i]) if i in findings else _met(results[i]) for i in kept]
    said += any_broken(chances) if len(chances) == 1 else []
    return " ".join(filter(None, [*dict.fromkeys(said), next(filter(None, cures), "")]))


def _seen(found: Finding) -> str:
    return f"{found.scenarios:,} {'steered draws' if found.proposal else 'scenarios'}"


def _success(found: Finding) -> str:
    limit = found.limit
    said = f"{limit} is certified on {_seen(found)}, at a confidence of {limit.confidence:g}."
    return f"{said} {APPROXIMATE}" if found.proposal else said


def _failure(found: Finding) -> tuple[str, str]:
    limit, estimate = found.limit, found.estimate
    if found.broken:
        return (
            f"{limit} is broken: on {_seen(found)} that risk is {estimate.value:.4g}, and the "
            f"output is over the limit in {percent(found.chance.value)} of all scenarios.",
            "",
        )
    if found.lacking:
        return found.lacking, ""
    why, cure, enough = shortfall(estimate, limit, _seen(found), found.scenarios)
    more = _MORE.format(enough) if enough else "Its risk seems just over the limit."
    return f"{limit} could not be certified. {why}", cure or more


def _met(result: LimitResult) -> str:
    return f"The parameters keep {result.limit}."


def _missed(result: LimitResult) -> str:
    return f"The parameters break {result.limit}."
