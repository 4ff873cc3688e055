"""All that touches the outside: NYISO, the lake, MLflow, users' files and reports."""
