class ModelError(ValueError):
    """A model that cannot be compiled; the message says why and what to change."""


class ModelWarning(UserWarning):
    """The warning for a model that compiles, but may not do what its author meant.

    It is given when the model is first run or written as C: for an input or a setting that nothing
    uses, say.

    Examples
    --------
    To treat such doubts as errors:

    >>> import warnings
    >>> import kinest
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", kinest.ModelWarning)
    ...     level = kinest.Filter("level")
    """
