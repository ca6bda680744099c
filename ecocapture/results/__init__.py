"""From a fit to what users read: tables, summaries, predictions and files."""
