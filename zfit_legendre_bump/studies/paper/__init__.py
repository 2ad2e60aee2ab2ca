"""The paper's studies, figures and tables, made again."""
