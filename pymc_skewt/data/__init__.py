"""Tables and chunks of rows, with no notion of a mixture. Others may take any of its modules."""
