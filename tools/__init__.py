"""What is made from the source and kept in the repository. `make docs` writes it, and the tests check it."""
