from jaxslots.io.text_tables import column_name, identifier, records, rows, run_together

__all__ = ["column_name", "identifier", "records", "rows", "run_together"]
