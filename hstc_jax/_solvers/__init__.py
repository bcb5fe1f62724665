"""The ways to each answer. Only `arguments` checks one; a solver refuses just what is too large."""
