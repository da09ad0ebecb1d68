//! Reads a list's pages, and judges whether they are the whole list.

pub mod address;
pub mod collected;
pub mod feed;
pub mod inspect;
pub mod journal;
pub mod pager;
pub mod positions;
pub mod reader;
pub mod resume;
pub mod steps;
#[cfg(test)]
mod tests;
pub mod verdict;
