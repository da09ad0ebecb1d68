//! Callers' own accounts. Each is checked as one more upstream: its upstream's table, with other credentials.

use super::checked_upstream::CheckedUpstream;
use crate::callers::OwnAccount;
use crate::config::{Auth, Config, Fault, Faults, Files, suggest};
use crate::digest::name_of;
use crate::session::AuthPlan;

/// Returns the accounts that have no fault.
///
/// `names` includes the optional upstreams that were left out, whose accounts are left out too.
/// `sound` are the upstreams without a fault. An account at another would only repeat its faults.
pub fn check_all(
    config: &Config,
    names: &[&str],
    sound: &[CheckedUpstream],
    own_certificates: &[String],
    files: &mut Files,
    faults: &mut Faults,
) -> Vec<CheckedUpstream> {
    let mut checked = Vec::new();
    for (caller, table) in &config.callers {
        for (name, account) in &table.accounts {
            let place = ["callers", caller, "accounts", name];
            if !names.contains(&name.as_str()) {
                let hint = suggest(name, names.iter().copied());
                let message = format!("there is no upstream `{name}`; {hint}");
                faults.add(Fault::at("", message).under(&place));
            }
            let Some(upstream) = sound.iter().find(|upstream| upstream.name == *name) else {
                continue;
            };
            let stack = account
                .applied_to(&upstream.config, caller)
                .and_then(|table| {
                    CheckedUpstream::new(name, &table, own_certificates, files)
                        .map_err(without_auth)
                });
            let Some(mut stack) = faults.record_under(&place, stack) else {
                continue;
            };
            stack.label = format!("{name}@{caller}");
            stack.owner = Some(caller.clone());
            if is_only_another_secret(&stack.auth, &upstream.config.auth) {
                stack.identity = name_of([&*stack.identity, &stack.label]);
            }
            checked.push(stack);
        }
    }
    checked
}

/// Where a login has a secret and no id, an upstream's identity leaves the secret out, so that it can be
/// rotated. A caller's account would then be counted as the upstream's, and is told apart by its label.
fn is_only_another_secret(own: &AuthPlan, main: &Auth) -> bool {
    let has_id = own.credential(&own.id_name, 0).is_some();
    let is_other = own.secrets.first() != main.credentials.get(&own.secret_name);
    own.logs_in() && !has_id && is_other
}

/// An account's keys stand in its own table, and not under `auth`.
fn without_auth(mut faults: Faults) -> Faults {
    for fault in &mut faults.0 {
        if fault.key.first().is_some_and(|key| key == "auth") {
            fault.key.remove(0);
        }
    }
    faults
}

/// What `callers` needs to know of them.
pub fn for_callers(all: &[CheckedUpstream]) -> Vec<OwnAccount> {
    let own = |stack: &CheckedUpstream| {
        Some(OwnAccount {
            caller: stack.owner.clone()?,
            upstream: stack.name.clone(),
            plan: stack.auth.clone(),
        })
    };
    all.iter().filter_map(own).collect()
}
