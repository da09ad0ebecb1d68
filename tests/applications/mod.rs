//! Promise 7: a program that pages by itself is never worse off than going direct.
//!
//! More widely, programs that were written for the vendor run behind the gateway unchanged.

mod accounts;
mod fast42;
mod loops;
mod own_paging;
mod registry;
mod sharing;
mod transparent;
mod vendor_clients;
