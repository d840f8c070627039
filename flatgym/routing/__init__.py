"""From choices to Flatland's actions: who must decide, what each may do, and how a choice is driven."""
