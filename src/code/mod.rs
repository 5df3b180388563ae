//! Binary linear codes.
