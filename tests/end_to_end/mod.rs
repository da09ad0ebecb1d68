//! All the promises at once: whole jobs against the stand-in vendors, and runs with random faults.

mod okta_pam;
mod promises;
mod soak;
mod stand_ins;
