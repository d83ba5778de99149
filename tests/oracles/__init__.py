"""References that share no code with proxlang."""
