"""The pure-SQL macros that `install` stores in a database."""
