"""Studies that belong to one paper each. The rest of `analysis` never imports them."""
