//! Finds the upstreams that have the same account and secret, and gives them one history.

use super::history::Terms;
use super::record::{HistoryRecord, SecretId};
use super::{Gate, Gates};
use crate::clock::SECOND;
use crate::config::AuthKind;
use crate::digest::name_of;
use crate::session::plan::AuthPlan;
use crate::store::Store;
use std::collections::HashMap;
use std::sync::{Arc, Weak};

/// It outlives a reload. A history leaves it with the last upstream that has its secret.
#[derive(Default)]
pub struct Lockouts(HashMap<SecretId, Weak<HistoryRecord>>);

/// For each secret of `plan`.
fn ids_of(plan: &AuthPlan) -> Vec<SecretId> {
    if matches!(plan.kind, AuthKind::None | AuthKind::Header) {
        return Vec::new();
    }
    // A login may have no secret at all, and can still be refused.
    let places = 0..plan.secrets.len().max(1);
    let ids = places.map(|place| {
        let secret = plan
            .credential(&plan.secret_name, place)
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
    /// For each of a config's logins, given with the name that stands for it.
    pub fn gates(
        &mut self,
        logins: &[(&AuthPlan, &str)],
        store: &Arc<dyn Store>,
        is_fleet: bool,
    ) -> Vec<Gates> {
        self.0.retain(|_, record| record.strong_count() > 0);
        let ids: Vec<Vec<SecretId>> = logins.iter().map(|(plan, _)| ids_of(plan)).collect();
        let mut all = Vec::new();
        for ((plan, device), own) in logins.iter().zip(&ids) {
            let mut gates = Vec::new();
            for (id, name) in own.iter().zip([&*plan.secret_name, "next_secret"]) {
                let mut others = logins.iter().zip(&ids);
                let terms = Terms {
                    device: (*device).to_owned(),
                    is_password: plan.has_password(),
                    is_shared: others
                        .any(|((_, other), theirs)| other != device && theirs.contains(id)),
                    backoff: plan.backoff(),
                };
                gates.push(Gate {
                    record: self.record(id, store, is_fleet),
                    terms,
                    key: name.to_owned(),
                    timeout: plan.login_timeout + SECOND,
                });
            }
            all.push(Gates(gates));
        }
        all
    }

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
