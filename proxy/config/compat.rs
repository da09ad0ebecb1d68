//! Keeps the meaning of configs that were written for an earlier release.
//!
//! Any key of `auth` that is no setting is a credential. So each new setting takes a name that an
//! older config may have given to a credential.

use serde_json::Value;

/// Settings that the first release did not have.
const LATER_SETTINGS: [&str; 8] = [
    "authorize_url",
    "denied",
    "expired",
    "owner_paths",
    "probe_path",
    "refresh_token",
    "revoke_url",
    "sign_in",
];

/// Takes out of an `auth` table the keys that are named like a later setting, but that its login
/// uses as credentials.
pub fn take_credentials_named_like_settings(auth: &mut Value) -> Vec<(&'static str, Value)> {
    let templates = ["/token_url", "/login/json", "/login/form", "/logout/path"]
        .map(|pointer| {
            auth.pointer(pointer)
                .map(Value::to_string)
                .unwrap_or_default()
        })
        .concat();
    let mut taken = Vec::new();
    for name in LATER_SETTINGS {
        let is_named = auth["id_name"] == name || auth["secret_name"] == name;
        if is_named || templates.contains(&format!("{{{name}}}")) {
            let value = auth
                .as_object_mut()
                .and_then(|table| table.shift_remove(name));
            taken.extend(value.map(|value| (name, value)));
        }
    }
    taken
}
