"""The whole daemon in virtual time, in a world that misbehaves and judges every write."""
