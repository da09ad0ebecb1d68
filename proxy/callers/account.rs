//! A caller's own account at a vendor, as a way to know the caller.
//!
//! An existing application sends the gateway the id and secret that it would send the vendor. They
//! stand for the caller at that one upstream, and nowhere else.
//!
//! The caller holds that secret, so its `allow` and `limit` bind only what it sends through the gateway. The
//! vendor is not asked, so a secret that it has revoked opens the account's cached replies until it leaves
//! the config.

use super::credential::without_scheme;
use super::key::KeyDigest;
use super::tokens::Signer;
use crate::config::AuthKind;
use crate::digest::name_of;
use crate::session::AuthPlan;
use std::sync::Arc;

#[derive(Clone)]
pub struct OwnAccount {
    pub caller: String,
    pub upstream: String,
    pub plan: Arc<AuthPlan>,
}

/// What an id and a secret are looked up by. `id` is empty where the vendor's login has none.
pub fn digest(upstream: &str, id: &str, secret: &str) -> KeyDigest {
    KeyDigest::of(&name_of([upstream, id, secret]))
}

/// The same for a header that is the whole credential, with or without a scheme before it.
pub fn digest_of_header(upstream: &str, value: &str) -> KeyDigest {
    digest(upstream, "", without_scheme(value))
}

impl OwnAccount {
    /// Empty where the vendor's login has no id.
    pub fn id(&self) -> &str {
        let id = self.plan.credential(&self.plan.id_name, 0);
        id.unwrap_or_default()
    }

    /// A digest for the secret, and another for `next_secret` if that is set.
    pub(super) fn digests(&self) -> impl Iterator<Item = KeyDigest> {
        self.plan.secrets.iter().map(|secret| match self.plan.kind {
            AuthKind::Header => digest_of_header(&self.upstream, secret.expose()),
            _ => digest(&self.upstream, self.id(), secret.expose()),
        })
    }

    pub(super) fn signers(&self) -> impl Iterator<Item = Signer> {
        let secrets = self.plan.secrets.iter();
        secrets.map(|secret| Signer::of_account(&self.upstream, secret.expose()))
    }
}
