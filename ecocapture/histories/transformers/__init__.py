"""scikit-learn transformers, from field tables to histories and between histories."""
