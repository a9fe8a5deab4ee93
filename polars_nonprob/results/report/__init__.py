"""The report of a fit, as a workbook or as a page."""
