"""The HTML report. Its template, style and scripts are in `../web`."""
