"""A job, and the DAG of one of its iterations."""
