"""From files to a panel, in five steps. `read` takes them in turn.

1. Open the file as grids of text: `files`, with `delimited`, `workbooks` and `variables`.
2. Find the table in a grid: `layout`, or `one_date` where the tenors run down.
3. Label its columns: `columns` gives each a use, and `naming` finds the names of its quotes, with `fields` and
   `notes`. What a text means is in `labels`, `prose`, `statements`, `publishers` and `swaptions`.
4. Parse the cells into series: `series`, with `dates` and `numbers`.
5. Settle what the series mean, and join them: `doubts` and `zero_prices`, `meaning` with `scaling` and `timing`,
   and `join`.

Bond prices, futures, surveys and curve parameters have their own third and fourth steps.
"""
