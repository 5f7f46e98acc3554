"""The counterparts of the paper's Table 2 and Figs. 3-7."""
