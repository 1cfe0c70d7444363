"""From shots to a result: sample, model, solution, uncertainty and verdict, in that order."""
