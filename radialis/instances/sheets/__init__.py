"""CSV files and workbooks as people save them. Knows nothing of networks."""

from radialis.instances.sheets.reading import Cell, Sheet, read_sheets
from radialis.instances.sheets.table import Table, read_table
from radialis.instances.sheets.writing import check_frame_destination, write_frame

__all__ = ["Cell", "Sheet", "Table", "check_frame_destination", "read_sheets", "read_table", "write_frame"]
