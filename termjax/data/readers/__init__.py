"""From files to a panel. `read` lists the steps, and `publishers` has the table of series codes."""
