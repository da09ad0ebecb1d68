//! Settings that are valid, but seldom what was meant.

mod keys;
mod patterns;
mod settings;

use super::Config;

impl Config {
    pub fn advice(&self) -> Vec<String> {
        let mut advice = Vec::new();
        if self.server.allow_anonymous {
            advice.push(
                "server.allow_anonymous is set, so anybody who reaches the gateway can use the vendors' credentials"
                    .into(),
            );
        }
        advice.extend(settings::of_server(&self.server));
        for (name, upstream) in &self.upstreams {
            if upstream.tls.verify == Some(false) {
                advice.push(format!(
                    "upstreams.{name}.tls.verify is false, so anybody on the path can pose as the vendor and read its \
                     credentials; `sluicegate check --connect` prints a fingerprint for tls.pin_sha256"
                ));
            }
            let refreshes = upstream
                .keep
                .iter()
                .map(super::Keep::refreshes_an_hour)
                .sum();
            advice.extend(
                upstream
                    .keep_shortfall(refreshes)
                    .map(|warning| format!("upstreams.{name}: {warning}")),
            );
            for caller in upstream.keep.iter().flat_map(|keep| &keep.shared_with) {
                if !self
                    .callers
                    .get(caller)
                    .is_some_and(|known| known.accounts.contains_key(name))
                {
                    advice.push(format!("upstreams.{name}.keep is shared with `{caller}`, which is no caller with its own account there; callers without one are answered anyway"));
                }
            }
            advice.extend(patterns::of_upstream(name, upstream));
            advice.extend(settings::of_upstream(name, upstream));
        }
        for (name, caller) in &self.callers {
            if caller.allow.is_empty() {
                advice.push(format!(
                    "callers.{name} has no `allow` rule, so it can do nothing"
                ));
            }
            advice.extend(patterns::of_caller(name, caller, |name| {
                self.upstreams.get(name)
            }));
        }
        advice.extend(keys::advice(self));
        advice
    }
}
