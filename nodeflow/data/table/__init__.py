"""Reading and writing the user's own tables."""

from nodeflow.data.table.contents import Series, Table
from nodeflow.data.table.errors import TableError
from nodeflow.data.table.format import TableFormat
from nodeflow.data.table.reader import read_table
from nodeflow.data.table.times import TimeFormat
from nodeflow.data.table.writer import write_csv

__all__ = ["Series", "Table", "TableError", "TableFormat", "TimeFormat", "read_table", "write_csv"]
