"""The paper's five methods. `method` is the loop of Fig. 1, and the rest are its parts."""
