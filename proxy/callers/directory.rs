//! The config's callers, and each way to look one up.
//!
//! No two callers have the same key, account or JWT subject, so a credential stands for one caller.

use super::account::{self, OwnAccount};
use super::caller::{Caller, keys};
use super::key::KeyDigest;
use crate::config::{self, Config, Fault, Faults};
use std::collections::HashMap;
use std::sync::Arc;

#[derive(Default)]
pub struct Directory {
    /// Who everybody is when no callers are configured.
    anonymous: Option<Arc<Caller>>,
    /// By the SHA-256 of a key, so that the time of a look-up says nothing about any key.
    by_key: foldhash::HashMap<KeyDigest, Arc<Caller>>,
    /// The same for the id and secret of a caller's own account.
    by_account: foldhash::HashMap<KeyDigest, Arc<Caller>>,
    by_name: HashMap<String, Arc<Caller>>,
    by_subject: HashMap<String, Arc<Caller>>,
}

impl Directory {
    /// `previous` is the directory of the config before, whose callers' limits carry over.
    pub fn new(
        config: &Config,
        upstreams: &[&str],
        accounts: &[OwnAccount],
        previous: Option<&Directory>,
        faults: &mut Faults,
    ) -> Directory {
        let mut directory = Directory::default();
        if config.callers.is_empty() {
            directory.anonymous = Some(Arc::new(Caller::anonymous()));
        }
        for (name, table) in &config.callers {
            let mut found = Faults::default();
            let before = previous.and_then(|previous| previous.by_name(name));
            let own = accounts.iter().filter(|own| own.caller == *name);
            let caller = Caller::new(
                name,
                table,
                upstreams,
                own.cloned().collect(),
                before.map(Arc::as_ref),
                &mut found,
            );
            directory.add(Arc::new(caller), table, config.jwt.is_some(), &mut found);
            faults.record_under(&["callers", name], found.into_result());
        }
        directory
    }

    fn add(
        &mut self,
        caller: Arc<Caller>,
        table: &config::Caller,
        has_jwt_table: bool,
        faults: &mut Faults,
    ) {
        let subjects = match &table.jwt_subject {
            Some(subjects) => subjects.as_slice(),
            None => &[],
        };
        let has_credential = !caller.signers.is_empty() || !subjects.is_empty();
        // An account at an optional upstream that is left out will let the caller in once that is set up.
        let awaits_upstream = table.accounts.len() > caller.accounts.len();
        faults.ensure(
            has_credential || awaits_upstream,
            "",
            "give this caller a `key` or a `jwt_subject`, or an account with a secret",
        );
        faults.ensure(
            subjects.is_empty() || has_jwt_table,
            "jwt_subject",
            "this needs a [jwt] table",
        );
        for key in keys(table) {
            faults.ensure(
                !key.is_empty() && key.is_ascii(),
                "key",
                "a key must be ASCII text, since it is sent in a header",
            );
            let earlier = self.by_key.insert(KeyDigest::of(key), caller.clone());
            faults.record(ensure_unshared("key", &caller, earlier));
        }
        for digest in caller.accounts.iter().flat_map(OwnAccount::digests) {
            let earlier = self.by_account.insert(digest, caller.clone());
            faults.record(ensure_unshared("accounts", &caller, earlier));
        }
        for subject in subjects {
            let earlier = self.by_subject.insert(subject.clone(), caller.clone());
            faults.record(ensure_unshared("jwt_subject", &caller, earlier));
        }
        self.by_name.insert(caller.name.to_string(), caller);
    }

    /// `None` if any callers are configured.
    pub fn anonymous(&self) -> Option<&Arc<Caller>> {
        self.anonymous.as_ref()
    }

    /// The configured callers, in no order.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Caller>> {
        self.by_name.values()
    }

    pub fn by_name(&self, name: &str) -> Option<&Arc<Caller>> {
        self.by_name.get(name)
    }

    pub fn by_key(&self, key: &KeyDigest) -> Option<&Arc<Caller>> {
        self.by_key.get(key)
    }

    pub fn by_name_and_key(&self, name: &str, key: &str) -> Option<&Arc<Caller>> {
        let caller = self.by_key(&KeyDigest::of(key));
        caller.filter(|caller| *caller.name == *name)
    }

    /// By the id and secret of the caller's own account at `upstream`.
    pub fn by_account(&self, upstream: &str, id: &str, secret: &str) -> Option<&Arc<Caller>> {
        self.by_account.get(&account::digest(upstream, id, secret))
    }

    /// The same where a header is the account's whole credential.
    pub fn by_account_header(&self, upstream: &str, value: &str) -> Option<&Arc<Caller>> {
        self.by_account
            .get(&account::digest_of_header(upstream, value))
    }

    pub fn by_subject(&self, subject: &str) -> Option<&Arc<Caller>> {
        self.by_subject.get(subject)
    }
}

/// `earlier` is who had the credential in `key` before `caller`. A caller may list its own twice.
fn ensure_unshared(key: &str, caller: &Caller, earlier: Option<Arc<Caller>>) -> Result<(), Fault> {
    if let Some(other) = earlier
        && other.name != caller.name
    {
        let message = format!(
            "`{}` has this too, so the two could not be told apart",
            other.name
        );
        return Err(Fault::at(key, message));
    }
    Ok(())
}
