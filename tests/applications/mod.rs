//! Programs that were written for the vendor, and run behind the gateway unchanged.

mod loops;
mod transparent;
