"""The terms of tables: counts, broods and nests, each written as arithmetic on the parameters."""
