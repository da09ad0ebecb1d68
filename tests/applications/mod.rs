//! Programs that were written for the vendor, and run behind the gateway unchanged.

mod accounts;
mod accounts_config;
mod accounts_sign_in;
mod fast42;
mod loops;
mod pages;
mod registry;
mod sharing;
mod transparent;
