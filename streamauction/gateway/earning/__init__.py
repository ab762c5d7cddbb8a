"""How people earn: their planned trips and rides, from the bid to the decision."""
