//! The names under which release 0.1 cached an account's replies.
//!
//! That release had one session for each account and scope, and named cached replies after that session's
//! key. A replica of it finds the same replies in Redis only if the names stay. So today's names start from
//! that key, and name the login only where the key leaves it in doubt.

use crate::session::{AuthPlan, Session, legacy_key};

/// Stands for an account and its scope in the namespace of the cache.
pub fn account_key(account: &str, plan: &AuthPlan) -> String {
    legacy_key(account, plan)
}

/// What the namespace needs besides [`account_key`] to tell this login's replies from another's.
///
/// `stored_under` is the key of the session's record. If that is the account's key, the record says that
/// this login owns it, and so the account's key names the login already.
pub fn login_key<'a>(
    account_key: &str,
    plan: &AuthPlan,
    session: &'a Session,
    stored_under: Option<&str>,
) -> Option<&'a str> {
    if !plan.logs_in() || stored_under == Some(account_key) {
        return None;
    }
    Some(session.key())
}
