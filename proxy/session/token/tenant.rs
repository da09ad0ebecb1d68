//! An upstream, as far as the keys of its session depend on it.

use crate::digest::name_of;
use crate::session::plan::AuthPlan;

/// One upstream of a config.
pub struct LoginIdentity<'a> {
    pub name: &'a str,
    /// A hash of the URL and the account.
    pub identity: &'a str,
    pub plan: &'a AuthPlan,
}

impl LoginIdentity<'_> {
    /// A hash of everything that the upstream's token is tied to.
    pub fn login(&self) -> String {
        name_of(["login 1", self.identity, &self.plan.settings_hash])
    }
}
