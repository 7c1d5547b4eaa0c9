"""The search engine, and what its strategies share. Those are in named/ and automatic/."""
