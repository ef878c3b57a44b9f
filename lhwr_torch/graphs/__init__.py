"""From any graph in memory to one plain edge list, by rules that embedders, figures and file readers share."""
