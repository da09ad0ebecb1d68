//! Users who sign in through the gateway, and whose calls are made with their own tokens.

mod doorkeeper;
mod sign_in;
mod tokens;
