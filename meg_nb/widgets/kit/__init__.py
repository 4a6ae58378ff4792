"""Parts of widgets that know no MEG."""
