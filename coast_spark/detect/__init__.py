"""How a table is to be read. Recognisers propose candidates, and one judge tries each with the real parser."""
