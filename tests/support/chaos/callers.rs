//! Callers that read, write and hang up, and check every answer that they get.

use super::Chaos;
use super::vendor::ITEMS;
use crate::support::{Ask, Value, json};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

impl Chaos {
    pub(super) async fn request(&self, n: u64) -> String {
        let mut rng = fastrand::Rng::with_seed(n);
        let (kind, least) = (rng.u8(..20), self.acknowledged.load(SeqCst));
        let path = format!(
            "/{}/{}",
            if kind < 6 { "list" } else { "item" },
            rng.u8(..20)
        );
        let ask: Ask = match kind {
            0..2 => self
                .gateway
                .up(&path)
                .header("accept", "application/x-ndjson"),
            18.. => self.gateway.post(&path, json!(n)),
            _ => self.gateway.up(&path),
        };
        let http2 = rng.u8(..4) == 0;
        let patience = if rng.u8(..10) == 0 {
            Duration::from_micros(rng.u64(..5000))
        } else {
            Duration::MAX
        };
        let id = format!("request-{n}");
        let ask = if http2 { ask.http2() } else { ask }.header("x-request-id", &id);
        self.truth.lock().refused.insert(id.clone(), Vec::new());
        // The same read, refused with a new token within the last minute, is evidence too.
        let denied = self.truth.lock().denied.get(&path).copied();
        let was_denied = kind < 18 && denied.is_some_and(|at| at.elapsed().as_secs() < 60);
        let outcome = tokio::time::timeout(patience, ask.try_send()).await;
        let refused = self.truth.lock().refused.remove(&id).unwrap();
        let got = match outcome {
            Err(_) => return "hung up".into(),
            Ok(Err(_)) if http2 => return "aborted".into(),
            Ok(got) => got.unwrap(),
        };
        // A read that joined another's fetch made no call of its own, and the leader's is checked.
        let has_own_401 = got.status == 401 && !got.cache().contains("collapsed");
        if has_own_401 && was_denied && refused.first() == refused.last() {
            return "status 401, by an earlier denial".into();
        }
        assert!(
            !has_own_401 || refused.first() != refused.last(),
            "a 401 without a replay with a new token: {refused:?} {got:?}"
        );
        if got.aborted || got.headers.contains_key("x-bomb") {
            return if got.aborted {
                "aborted"
            } else {
                "bomb streamed through"
            }
            .into();
        }
        if got.status != 200 {
            // A failed login answers at once for a while, and nothing is learnt by asking all that time.
            tokio::time::sleep(Duration::from_millis(20)).await;
            return format!("status {}", got.status);
        }
        let items: Vec<Value> = match kind {
            0..2 => got
                .text()
                .lines()
                .map(|line| serde_json::from_str(line).unwrap())
                .collect(),
            2..6 => got.items(),
            _ => vec![got.json()],
        };
        assert!(
            items
                .iter()
                .map(|item| item["id"].as_u64().unwrap())
                .eq(0..if kind < 6 { ITEMS } else { 1 }),
            "not whole: {got:?}"
        );
        assert!(
            items
                .iter()
                .all(|item| item["path"] == *path && item["version"].as_u64().unwrap() >= least),
            "older than {least}: {got:?}"
        );
        if kind >= 18 {
            self.acknowledged
                .fetch_max(items[0]["version"].as_u64().unwrap(), SeqCst);
        }
        "right answer".into()
    }
}
