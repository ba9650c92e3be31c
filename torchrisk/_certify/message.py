"""What a certificate says."""

from collections.abc import Sequence

from .._result import Estimate, LimitResult
from .._search.constrained.report import APPROXIMATE, any_broken, shortfall
from .trial import Finding

# Of more limits than this that were certified, or were not, only the number is said.
_NAMED = 5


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
        said.append(f"{len(kept)} limits are certified.")
    else:
        said += [_success(findings[i]) if i in findings else _met(results[i]) for i in kept]
    said += [APPROXIMATE] * any(each.holds and bool(each.proposal) for each in findings.values())
    said += any_broken(chances) if len(chances) == 1 else []
    return " ".join(filter(None, [*dict.fromkeys(said), next(filter(None, cures), "")]))


def seen(found: Finding) -> str:
    """What it rests on."""
    return f"{found.scenarios:,} {'steered draws' if found.proposal else 'scenarios'}"


def _success(found: Finding) -> str:
    limit = found.limit
    return f"{limit} is certified on {seen(found)}, at a confidence of {limit.confidence:g}."


def _failure(found: Finding) -> tuple[str, str]:
    limit, estimate = found.limit, found.estimate
    if found.broken:
        return (
            f"{limit} is broken: on {seen(found)} that risk is {estimate.value:.4g}, and the "
            f"output is over the limit in {100 * found.chance.value:.2g}% of all scenarios.",
            "",
        )
    if found.lacking:
        return found.lacking, ""
    why, cure, enough = shortfall(estimate, limit.at_most, seen(found), found.scenarios)
    more = f"About {enough:,} would do." if enough else "It is too near to the limit to tell."
    return f"{limit} could not be certified. {why}", cure or more


def _met(result: LimitResult) -> str:
    return f"The parameters keep {result.limit}."


def _missed(result: LimitResult) -> str:
    return f"The parameters break {result.limit}."
