//! Spells an OAuth2 login out as the `auth.login` table that it amounts to, so that the rest of the
//! stage knows only one kind of login.

use crate::config::Auth;
use serde_json::json;

/// RFC 6749, section 4.4, or section 6 with a refresh token.
pub fn describe(auth: &mut Auth, id_name: &str, secret_name: &str) {
    let login = &mut auth.login;
    if login.json.is_none() {
        let mut pairs = vec![("grant_type", "client_credentials".to_owned())];
        if auth.refresh_token.is_some() {
            pairs = vec![
                ("grant_type", "refresh_token".to_owned()),
                ("refresh_token", "{refresh_token}".to_owned()),
            ];
        }
        let is_public = auth.refresh_token.is_some() && !auth.credentials.contains_key(secret_name);
        if !login.basic {
            pairs.push(("client_id", format!("{{{id_name}}}")));
        }
        if !login.basic && !is_public {
            pairs.push(("client_secret", format!("{{{secret_name}}}")));
        }
        for (name, value) in pairs
            .into_iter()
            .chain(auth.scope.clone().map(|scope| ("scope", scope)))
        {
            login.form.entry(name.into()).or_insert(value);
        }
    }
    login.token_field.get_or_insert("access_token".into());
    login.expires_in_field.get_or_insert("expires_in".into());
    let scope = auth.scope.as_deref().unwrap_or("public");
    login.reply.get_or_insert(json!({
        "access_token": "{token}", "token_type": "bearer", "expires_in": "{expires_in}", "scope": scope, "created_at": "{now}",
    }));
    login.refusal.get_or_insert(json!({
        "error": "invalid_client", "error_description": "Give a gateway caller's name and key.",
    }));
}
