"""The one exception type of the package."""


class UserError(ValueError):
    """A mistake that the user can correct. The message names the cause and the remedy."""
