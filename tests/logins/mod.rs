//! Promise 1: a caller never sees a vendor's credential, and never sees a 401 that a new token would have cured.
//!
//! Keeping that promise must not lock an account out, or lose a refresh token that the vendor has rotated.

mod denials;
mod echoed_credentials;
mod lockout;
mod planted_secrets;
mod renewal;
mod rotation_replies;
mod rotation_storage;
mod tenants;
mod token_liveness;
mod users;
