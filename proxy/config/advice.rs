//! Settings that are valid, but seldom what was meant.

use super::{Config, Secret};

const SHORT_KEY: usize = 16;

impl Config {
    pub fn advice(&self) -> Vec<String> {
        let mut advice = Vec::new();
        if self.server.allow_anonymous {
            advice.push(
                "server.allow_anonymous is set, so anybody who reaches the gateway can use the vendors' credentials"
                    .into(),
            );
        }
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
            let paths = upstream
                .deny
                .iter()
                .chain(&upstream.cache.never)
                .chain(upstream.routes.iter().map(|route| &route.path));
            for path in paths.map(ToString::to_string).filter(|path| {
                path.trim_start_matches('/')
                    .starts_with(&format!("{name}/"))
            }) {
                advice.push(format!("upstreams.{name}: `{path}` starts with the upstream's name, but these paths are the vendor's own, without it"));
            }
            for key in upstream
                .auth
                .credentials
                .iter()
                .filter(|(_, value)| looks_like_a_variable(value))
                .map(|(key, _)| key)
            {
                advice.push(format!(
                    "upstreams.{name}.auth.{key} is taken as written; to read a variable, write \"${{NAME}}\""
                ));
            }
        }
        for (name, caller) in &self.callers {
            if caller.allow.is_empty() {
                advice.push(format!(
                    "callers.{name} has no `allow` rule, so it can do nothing"
                ));
            }
            if caller
                .all_keys()
                .any(|key| key.expose().len() < SHORT_KEY || looks_like_a_variable(key))
            {
                advice.push(format!(
                    "callers.{name} has a key that is easy to guess; make one with `openssl rand -hex 32`"
                ));
            }
        }
        advice
    }
}

fn looks_like_a_variable(value: &Secret) -> bool {
    let is_name = |name: &str| {
        name.bytes()
            .all(|byte| byte.is_ascii_uppercase() || byte == b'_')
    };
    value.expose().strip_prefix('$').is_some_and(is_name)
}
