"""Finding out what a field computes, and checking in every solve that it still does."""
