"""The two exceptions that dagrad raises."""


class InputError(ValueError):
    """An argument or a file is wrong. The message names the cause and the fix."""


class AnalysisError(RuntimeError):
    """The input was well formed, but the computation failed."""
