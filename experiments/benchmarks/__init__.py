"""Speed, memory and quality beside mgwr and gensim: ``python -m experiments.benchmarks``."""
