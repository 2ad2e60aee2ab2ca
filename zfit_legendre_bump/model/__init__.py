"""Windows, modes, shapes and families: a design matrix comes out."""
