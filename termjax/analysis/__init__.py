"""Questions to put to a model or a fit. The answers are labelled pandas objects."""

__all__: list[str] = []
