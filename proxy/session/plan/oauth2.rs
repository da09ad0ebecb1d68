//! Spells an OAuth2 login out as the `auth.login` table that it amounts to, so that the rest of the
//! stage knows only one kind of login.

use super::template::{REFRESH_TOKEN, placeholder};
use crate::config::Auth;
use serde_json::json;

/// RFC 6749, section 4.4, or section 6 with a refresh token.
/// Adds to `auth.login` whatever the config has not set there.
pub fn describe(auth: &mut Auth, id_name: &str, secret_name: &str) {
    if auth.login.json.is_none() {
        for (name, value) in form_fields(auth, id_name, secret_name) {
            auth.login.form.entry(name.into()).or_insert(value);
        }
    }
    let login = &mut auth.login;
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

/// The form of the client credentials grant (RFC 6749, section 4.4), or with a refresh token that
/// of the refresh grant (section 6). Its values are templates.
fn form_fields(auth: &Auth, id_name: &str, secret_name: &str) -> Vec<(&'static str, String)> {
    let mut fields = Vec::new();
    if auth.refresh_token.is_some() {
        fields.push(("grant_type", "refresh_token".to_owned()));
        fields.push(("refresh_token", placeholder(REFRESH_TOKEN)));
    } else {
        fields.push(("grant_type", "client_credentials".to_owned()));
    }
    if !auth.login.basic {
        fields.push(("client_id", placeholder(id_name)));
        let is_public_client =
            auth.refresh_token.is_some() && !auth.credentials.contains_key(secret_name);
        if !is_public_client {
            fields.push(("client_secret", placeholder(secret_name)));
        }
    }
    if let Some(scope) = &auth.scope {
        fields.push(("scope", scope.clone()));
    }
    fields
}
