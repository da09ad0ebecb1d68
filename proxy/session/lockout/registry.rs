//! Finds the upstreams that have the same account and secret, and gives them one history.

use super::history::DeviceTerms;
use super::record::{HistoryRecord, SecretId};
use super::{SecretGate, SecretGates};
use crate::clock::SECOND;
use crate::config::AuthKind;
use crate::digest::name_of;
use crate::session::plan::{AuthPlan, SecretKind};
use crate::store::Store;
use std::collections::HashMap;
use std::sync::{Arc, Weak};

/// The history of every secret in the config. The registry outlives a reload, and drops a history
/// when the last upstream with that secret has gone.
#[derive(Default)]
pub struct Lockouts(HashMap<SecretId, Weak<HistoryRecord>>);

/// The id of each secret of `plan`. A fixed header is never judged, and so has none.
fn ids_of(plan: &AuthPlan) -> Vec<SecretId> {
    if matches!(plan.kind, AuthKind::None | AuthKind::Header) {
        return Vec::new();
    }
    // A login may have no secret at all, and can still be refused.
    let indexes = 0..plan.secrets.len().max(1);
    let ids = indexes.map(|index| {
        let secret = plan
            .credential(&plan.secret_name, index)
            .unwrap_or_default();
        SecretId {
            key: format!("lockout1-{}", plan.account()),
            // Short, so that the state folder does not tell which guess of a password is right.
            mark: name_of([secret])[..4].to_owned(),
        }
    });
    ids.collect()
}

impl Lockouts {
    /// The gates of each of a config's logins. `logins` pairs each plan with the name of its
    /// device.
    pub fn gates(
        &mut self,
        logins: &[(&AuthPlan, &str)],
        store: &Arc<dyn Store>,
        is_fleet: bool,
    ) -> Vec<SecretGates> {
        self.0.retain(|_, record| record.strong_count() > 0);
        let ids: Vec<Vec<SecretId>> = logins.iter().map(|(plan, _)| ids_of(plan)).collect();
        let is_shared = |id: &SecretId, device: &str| {
            let mut others = logins.iter().zip(&ids);
            others.any(|((_, other), their_ids)| *other != device && their_ids.contains(id))
        };
        let mut all = Vec::new();
        for ((plan, device), own_ids) in logins.iter().zip(&ids) {
            let mut gates = Vec::new();
            for (id, config_key) in own_ids.iter().zip([&*plan.secret_name, "next_secret"]) {
                let terms = DeviceTerms {
                    device: (*device).to_owned(),
                    is_password: plan.secret_kind == SecretKind::Password,
                    is_shared: is_shared(id, device),
                    backoff: plan.backoff(),
                };
                gates.push(SecretGate {
                    record: self.record(id, store, is_fleet),
                    terms,
                    config_key: config_key.to_owned(),
                    timeout: plan.login_timeout + SECOND,
                });
            }
            all.push(SecretGates(gates));
        }
        all
    }

    /// The record that a running upstream has for `id`, or else a new one.
    fn record(
        &mut self,
        id: &SecretId,
        store: &Arc<dyn Store>,
        is_fleet: bool,
    ) -> Arc<HistoryRecord> {
        if let Some(running) = self.0.get(id).and_then(Weak::upgrade) {
            return running;
        }
        let record = Arc::new(HistoryRecord::new(id.clone(), store.clone(), is_fleet));
        self.0.insert(id.clone(), Arc::downgrade(&record));
        record
    }
}
