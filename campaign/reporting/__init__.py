"""Files made from a store: plots, the report and exports."""
