"""How many events a survival model needs. They limit what can be learnt, as rows do elsewhere."""

MIN_EVENTS = 10
_MIN_SPARE_EVENTS = 5  # beyond the number of parameters
_EVENTS_PER_PARAMETER = 4


def check_events(events: int, parameters: int = 0) -> None:
    """Refuse a model with too few events to fit and to test."""
    needed = max(MIN_EVENTS, parameters + _MIN_SPARE_EVENTS)
    if events < needed:
        raise ValueError(
            f"Too few events: there are {events}, and this model needs at least {needed}. Check "
            "how the event is coded, or use more rows or fewer terms."
        )


def few_events_notes(events: int, parameters: int) -> tuple[str, ...]:
    """Return a warning if the events are few for the parameters, or refuse the model."""
    check_events(events, parameters)
    if events >= _EVENTS_PER_PARAMETER * parameters:
        return ()
    return (
        f"There are few events for the model: {events} for {parameters} parameters. The p-value "
        "is only a rough guide; use fewer terms.",
    )
