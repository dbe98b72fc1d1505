"""Term premia in one call: the choice of quotes, each method, and the result."""
