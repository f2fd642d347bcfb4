"""The robust radius: a search for a witness, and branch and bound for the proof. See docs/radius.md."""
