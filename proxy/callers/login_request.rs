//! What a request to the vendor's login path asks for.

use super::form::LoginForm;
use crate::session::AuthPlan;
use serde_json::Value;

/// Fields that stand for somebody other than the client. The gateway cannot vouch for them.
const OTHERS_FIELDS: [&str; 8] = [
    "code",
    "refresh_token",
    "device_code",
    "assertion",
    "subject_token",
    "code_verifier",
    "username",
    "password",
];

#[derive(Clone, Copy, PartialEq)]
pub enum GrantType {
    /// The client logs in as itself. This is the only grant that the gateway answers without the vendor.
    ClientCredentials,
    AuthorizationCode,
    RefreshToken,
    Other,
}

/// The name under which the vendor's login takes a credential.
pub fn field_name<'a>(plan: &'a AuthPlan, credential: &'a str) -> &'a str {
    let placeholder = format!("{{{credential}}}");
    own_fields(plan)
        .find(|(_, template)| *template == placeholder)
        .map_or(credential, |(name, _)| name)
}

/// The fields of the gateway's own login, with their templates.
fn own_fields(plan: &AuthPlan) -> impl Iterator<Item = (&str, &str)> {
    let login = &plan.auth.login;
    let object = login.json.as_ref().and_then(Value::as_object);
    let in_json = object.into_iter().flatten();
    let in_json = in_json.filter_map(|(name, value)| Some((name.as_str(), value.as_str()?)));
    in_json.chain(login.form.iter().map(|(name, value)| (&**name, &**value)))
}

impl GrantType {
    pub fn of(form: &LoginForm, plan: &AuthPlan) -> GrantType {
        let mut given = form.all("grant_type").filter(|name| !name.is_empty());
        let first = given.next();
        // Vendors differ on which of two grants counts.
        if given.any(|other| Some(other) != first) {
            return GrantType::Other;
        }
        match first {
            Some("client_credentials") if form.get("code").is_none() => {
                return GrantType::ClientCredentials;
            }
            Some("authorization_code") => return GrantType::AuthorizationCode,
            Some("refresh_token") => return GrantType::RefreshToken,
            _ => {}
        }
        // A described login may have no grant, or one of its own, such as `password` with the client's password.
        let is_own_grant =
            first.is_none_or(|grant| own_fields(plan).any(|field| field == ("grant_type", grant)));
        if is_own_grant && !names_somebody_else(form, plan) {
            GrantType::ClientCredentials
        } else {
            GrantType::Other
        }
    }
}

fn names_somebody_else(form: &LoginForm, plan: &AuthPlan) -> bool {
    let client_fields = [&plan.id_name, &plan.secret_name].map(|name| field_name(plan, name));
    OTHERS_FIELDS
        .iter()
        .any(|name| form.get(name).is_some() && !client_fields.contains(name))
}
