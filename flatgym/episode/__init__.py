"""An episode played by choices: who is asked, the loop that runs to the next decision, and batches."""
