//! Vector XOR.
