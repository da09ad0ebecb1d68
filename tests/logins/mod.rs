//! No account is locked out, and no login is lost: the gateway's own, or a user's.

mod doorkeeper;
mod evidence;
mod lockout;
mod refresh_tokens;
mod user_tokens;
