//! What must hold of the parsers of logins, whatever a vendor or a caller sends.

use super::{INTRA, OKTA};

use crate::callers::{Action, GrantType, LoginForm};
use crate::clock;
use crate::config::Upstream;
use crate::message::{Body, Call, Purpose, Reply};
use crate::session::login::reply::LoginReply;
use crate::session::{AuthPlan, fill_json};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use serde_json::Value;
use std::sync::LazyLock;

static PLANS: LazyLock<[AuthPlan; 2]> = LazyLock::new(|| {
    [
        (
            INTRA,
            "client_id = 'id'\nclient_secret = 'the-client-secret'",
        ),
        (
            OKTA,
            "team = 'team'\nkey_id = 'id'\nkey_secret = 'the-client-secret'",
        ),
    ]
    .map(|(preset, credentials)| plan(preset, credentials))
});

/// `credentials` are lines for the preset's `auth` table.
pub fn plan(preset: &str, credentials: &str) -> AuthPlan {
    let upstream: Upstream =
        super::preset(&preset.replacen("[auth]\n", &format!("[auth]\n{credentials}\n"), 1));
    AuthPlan::new(&upstream, "").unwrap()
}

/// A token is taken only from a success, and is never empty.
pub fn replies(text: &str) {
    for status in [StatusCode::OK, StatusCode::UNAUTHORIZED] {
        let reply = Reply {
            body: Body::Full(text.to_owned().into()),
            ..Reply::empty(status)
        };
        for plan in PLANS.iter() {
            if let Ok(granted) = LoginReply::new(plan, &reply).granted(0, clock::now()) {
                assert!(status.is_success() && !granted.grant.value.is_empty());
            }
        }
    }
}

/// A body and a query that name a user's grant are never taken for the client's own login.
pub fn requests(text: &str) {
    let (body, query) = text.rsplit_once('\n').unwrap_or((text, ""));
    for kind in [
        "application/x-www-form-urlencoded",
        "multipart/form-data; boundary=b",
    ] {
        let mut call = Call::new(
            Method::POST,
            format!("/oauth/token?{query}"),
            Purpose::Request,
        );
        call.headers
            .insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
        call.body = body.to_owned().into();
        Action::from(Method::POST).read_body(&call, &HeaderMap::new());
        let form = LoginForm::of(&call);
        if GrantType::of(&form, &PLANS[0]) == GrantType::ClientCredentials {
            assert!(form.get("code").is_none());
            assert!(
                form.all("grant_type")
                    .all(|name| matches!(name, "" | "client_credentials"))
            );
        }
    }
}

/// Only placeholders change, and what is filled in is not searched for more of them.
pub fn templates(text: &str) {
    let lookup = |name: &str| (name == "a").then(|| Value::from("<{a}>"));
    assert_eq!(
        fill_json(&text.into(), &lookup),
        text.replace("{a}", "<{a}>")
    );
}
