"""The choices that the page makes until the user does."""

from jaxalt.analysis.overview import Column, Overview
from jaxalt.app.settings import PROPOSED_FOR, Settings
from jaxalt.app.working.opening import Opened
from jaxalt.model.model import stress_columns
from jaxalt.options.declaring import Section
from jaxalt.options.questions import USUAL_QUANTILE

_SOLVING_FOR_A_STRESS = ("stress_for", "thermal_index")
_VARYING_USE = ("mission", "use_profile")


def stresses_of(settings: Settings, opened: Opened) -> list[str]:
    """The columns that need a value at use."""
    if opened.saved:
        return list(stress_columns(opened.saved.model))
    columns = [column for option in ("stress", "shape_stress") for column, _ in settings.pairs(option)]
    return list(dict.fromkeys([*columns, *settings.typed.get("size", ())]))


def lowest_tested(column: Column) -> str:
    return f"{column.numbers[0]:.10g}" if column.numbers else column.levels[0]


def _propose_kind(settings: Settings, overview: Overview) -> None:
    if overview.has_readings:
        settings.put("life", [])
        settings.put("path", ["power"])
        settings.put("vary", ["scale"] if overview.has_repeated_readings else [])
        return
    for name, declared in settings.options.items():
        if declared.option.section is Section.DEGRADATION:
            settings.put(name, [])
    settings.put("life", ["weibull"])


def _propose_model(settings: Settings, overview: Overview) -> None:
    """The user's choices stay, so long as the data are of the same kind and still have the columns."""
    kind = "readings" if overview.has_readings else "lives"
    if settings.remembered.get(PROPOSED_FOR) != kind:
        _propose_kind(settings, overview)
        settings.put("quantiles", settings.typed.get("quantiles", [str(USUAL_QUANTILE)]))
        settings.remembered[PROPOSED_FOR] = kind
    relations = [pair for pair in settings.pairs("stress") if pair[0] in overview.columns]
    decided = {name for name, _ in relations} | {name for option, name in settings.emptied if option == "stress"}
    for name, column in overview.columns.items():
        if column.relation and name not in decided:
            relations.append((name, column.relation))
    settings.put_pairs("stress", relations)


def _propose_use(settings: Settings, overview: Overview, stresses: list[str]) -> None:
    use = [pair for pair in settings.pairs("use") if pair[0] in stresses]
    if not any(option in settings.typed for option in (*_SOLVING_FOR_A_STRESS, *_VARYING_USE)):
        for name in stresses:
            is_new = name not in dict(use) and ("use", name) not in settings.emptied
            if is_new and name in overview.columns and overview.columns[name].levels:
                use.append((name, lowest_tested(overview.columns[name])))
    settings.put_pairs("use", use)


def propose(settings: Settings, opened: Opened) -> None:
    if opened.overview is None:
        return
    if not opened.saved:
        _propose_model(settings, opened.overview)
    _propose_use(settings, opened.overview, stresses_of(settings, opened))


def unset_use_notes(settings: Settings, overview: Overview) -> list[str]:
    """So that no one takes the page's own first choice for life in use."""
    return [
        f"{name} = {value} is only the {'lowest' if overview.columns[name].numbers else 'first'} level that was tested."
        for name, value in settings.pairs("use")
        if name in overview.columns and overview.columns[name].levels and value == lowest_tested(overview.columns[name])
    ]
