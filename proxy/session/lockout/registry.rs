//! Finds the upstreams that have the same account and secret, and gives them one history.

use super::history::Terms;
use super::record::HistoryRecord;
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
pub struct Lockouts(HashMap<String, Weak<HistoryRecord>>);

/// The store's key for each secret of `plan`. Four hex digits of a secret's hash are too few to test
/// a guess against.
fn keys_of(plan: &AuthPlan) -> Vec<String> {
    if matches!(plan.kind, AuthKind::None | AuthKind::Header) {
        return Vec::new();
    }
    // A login may have no secret at all, and can still be refused.
    let places = 0..plan.secrets.len().max(1);
    let keys = places.map(|place| {
        let secret = plan
            .credential(&plan.secret_name, place)
            .unwrap_or_default();
        let mark = &name_of([secret])[..4];
        format!("lockout1-{}", name_of([&plan.account(), mark]))
    });
    keys.collect()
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
        let keys: Vec<Vec<String>> = logins.iter().map(|(plan, _)| keys_of(plan)).collect();
        let mut all = Vec::new();
        for ((plan, device), own) in logins.iter().zip(&keys) {
            let mut gates = Vec::new();
            for (key, name) in own.iter().zip([&*plan.secret_name, "next_secret"]) {
                let mut others = logins.iter().zip(&keys);
                let terms = Terms {
                    device: (*device).to_owned(),
                    is_password: plan.has_password(),
                    is_shared: others
                        .any(|((_, other), theirs)| other != device && theirs.contains(key)),
                    backoff: plan.backoff(),
                };
                gates.push(Gate {
                    record: self.record(key, store, is_fleet),
                    terms,
                    key: name.to_owned(),
                    timeout: plan.login_timeout + SECOND,
                });
            }
            all.push(Gates(gates));
        }
        all
    }

    fn record(&mut self, key: &str, store: &Arc<dyn Store>, is_fleet: bool) -> Arc<HistoryRecord> {
        if let Some(running) = self.0.get(key).and_then(Weak::upgrade) {
            return running;
        }
        let record = Arc::new(HistoryRecord::new(key.to_owned(), store.clone(), is_fleet));
        self.0.insert(key.to_owned(), Arc::downgrade(&record));
        record
    }
}
