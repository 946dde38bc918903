"""Tools for the data's holder. They read true values, and their results are NOT PRIVATE."""
