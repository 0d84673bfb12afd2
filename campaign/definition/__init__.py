"""From a campaign file to its runs."""
