"""Problems with choices among their variables: `minimize` beside Optuna's TPE."""
