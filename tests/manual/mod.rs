//! The manual and the files that ship beside the binary work as they are written.

mod examples;
mod page;
mod shell;
mod shipped;
