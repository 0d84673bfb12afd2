"""The errors and the warning that users see."""

from __future__ import annotations


class CampaignError(Exception):
    """The base of all errors raised here. The message names the cause and the remedy."""

    exit_status = 1


class InputError(CampaignError):
    """A campaign, an option or a store was refused before any work, with nothing overwritten."""

    exit_status = 2


class CampaignWarning(UserWarning):
    """A run failed or stopped short of its target. The dataset's `message` says why."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, SIGTERM or `campaign cancel`, raised once all finished work is in the store."""
