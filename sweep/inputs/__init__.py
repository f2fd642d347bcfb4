"""Text, files and other tools' objects, into numbers and formulas; and the messages and limits for them."""
