"""The HTML report, with its methods paragraph."""
