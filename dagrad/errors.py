"""The two exceptions that dagrad raises, and its warning."""


class InputError(ValueError):
    """An argument or a file is wrong. The message names the cause and the fix."""


class AnalysisError(RuntimeError):
    """The input was well formed, but the computation failed."""


class FilterWarning(UserWarning):
    """A run ended, but it should not be trusted: the filter diverged, or its weights collapsed."""
