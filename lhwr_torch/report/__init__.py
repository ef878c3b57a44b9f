"""One offline HTML file: the findings in plain words, then the figures and the tables."""
