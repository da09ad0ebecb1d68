//! Writes a list for a caller: whole, as one page, or as lines.

pub mod edit;
pub mod lines;
pub mod merge;
pub mod slice;
