"""Networks as plain tables: a workbook, a folder of CSV files, or one branch table."""
