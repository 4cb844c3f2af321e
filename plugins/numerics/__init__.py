"""Array routines shared by several subjects."""
