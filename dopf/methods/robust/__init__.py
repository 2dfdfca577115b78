"""Reserve policies that are robust to sampling errors, and those that trust their samples."""
