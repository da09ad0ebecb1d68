//! Reads a vendor's reply as a page: its items, and what it says about the rest of the list.

pub mod index;
pub mod json;
pub mod page;
pub mod recognize;
pub mod reply;
pub mod signs;
pub mod suggest;
