"""The methods as data: tableaus, and what the order conditions derive from them."""
