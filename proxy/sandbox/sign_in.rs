//! Lets a user sign in at the stand-in for 42. There is one user, who agrees to everything.

use super::exchange::{add, answer, json_answer};
use super::world::Hook;
use super::{Answer, Asked, World, intra};
use serde_json::json;
use std::collections::VecDeque;

/// Of each kind, only the latest so many are valid.
const REMEMBERED: usize = 1000;
const TOKEN_SECONDS: u64 = 7200;

#[derive(Default)]
struct Issued {
    codes: VecDeque<String>,
    access_tokens: VecDeque<String>,
    refresh_tokens: VecDeque<String>,
}

pub fn hook() -> Hook {
    let mut issued = Issued::default();
    Box::new(move |world, asked| match asked.path() {
        "/oauth/authorize" => Some(issued.authorize(asked)),
        "/oauth/token" | "/v2/oauth/token" => issued.grant(world, asked),
        _ => issued.serve_user(world, asked),
    })
}

fn issue(valid: &mut VecDeque<String>) -> String {
    let value = format!("{:032x}", fastrand::u128(..));
    valid.truncate(REMEMBERED - 1);
    valid.push_front(value.clone());
    value
}

fn field(asked: &Asked, name: &str) -> Option<String> {
    let found = form_urlencoded::parse(&asked.body).find(|(given, _)| given == name);
    found.map(|(_, value)| value.into_owned())
}

impl Issued {
    /// Sends the browser straight back with a code.
    fn authorize(&mut self, asked: &Asked) -> Answer {
        let Some(Ok(mut back)) = asked.param("redirect_uri").map(|uri| url::Url::parse(&uri))
        else {
            return answer(400, "text/plain", "The redirect uri is not valid.");
        };
        back.query_pairs_mut()
            .append_pair("code", &issue(&mut self.codes));
        if let Some(state) = asked.param("state") {
            back.query_pairs_mut().append_pair("state", &state);
        }
        let mut redirect = answer(302, "text/plain", "");
        add(&mut redirect, "location", back);
        redirect
    }

    /// A code or a refresh token works once. `None` for the application's own login.
    fn grant(&mut self, world: &mut World, asked: &Asked) -> Option<Answer> {
        let (valid, given) = match field(asked, "grant_type")?.as_str() {
            "authorization_code" => (&mut self.codes, field(asked, "code")),
            "refresh_token" => (&mut self.refresh_tokens, field(asked, "refresh_token")),
            _ => return None,
        };
        let in_form = field(asked, "client_id").zip(field(asked, "client_secret"));
        let (id, secret) = in_form.or(asked.basic()).unwrap_or_default();
        if !world.accepts(&id, &secret) {
            return Some(json_answer(401, &json!({ "error": "invalid_client" })));
        }
        let Some(place) = valid.iter().position(|value| Some(value) == given.as_ref()) else {
            return Some(json_answer(400, &json!({ "error": "invalid_grant" })));
        };
        valid.remove(place);
        let tokens = json!({
            "access_token": issue(&mut self.access_tokens), "token_type": "bearer", "expires_in": TOKEN_SECONDS,
            "refresh_token": issue(&mut self.refresh_tokens), "scope": "public", "created_at": asked.at / 1_000_000,
        });
        Some(json_answer(200, &tokens))
    }

    /// `None` unless the call has a user's token.
    fn serve_user(&self, world: &mut World, asked: &Asked) -> Option<Answer> {
        let token = asked.header("authorization").strip_prefix("Bearer ")?;
        let token = self.access_tokens.iter().find(|valid| *valid == token)?;
        if asked.path() == "/v2/me" {
            return Some(json_answer(200, &json!({ "id": 7, "login": "user7" })));
        }
        // Only for this call, since a login would take any token in the world for the application's.
        world
            .tokens
            .insert(token.clone(), asked.at + TOKEN_SECONDS * 1_000_000);
        let reply = intra::handle(world, asked);
        world.tokens.remove(token);
        Some(reply)
    }
}
