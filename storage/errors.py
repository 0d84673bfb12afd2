"""What can go wrong with a store."""


class StoreRefused(Exception):
    """The place is no store, cannot be used, or is in use. Nothing has been changed."""


class Fenced(Exception):
    """Another coordinator has written to the store, so this one must not."""
