//! Stands in for 42 Intra.

mod query;
pub mod seats;
mod tables;

pub use query::listed;
pub use tables::shown;

use super::exchange::{add, answer, json_answer};
use super::world::ACCOUNT;
use super::{Answer, Asked, Limit, World};
use http::Method;
use serde_json::{Value, json};
use std::hash::{DefaultHasher, Hash, Hasher};

pub fn lists() -> Vec<(&'static str, Vec<Value>)> {
    let user =
        |id: u64| json!({ "id": id, "login": format!("user{id}"), "pool_year": 2020 + id % 5 });
    let campus = |id: u64| json!({ "id": id, "name": format!("Campus {id}") });
    vec![
        ("/v2/users", (1..=250).rev().map(user).collect()),
        ("/v2/campus", (1..=40).rev().map(campus).collect()),
    ]
}

pub fn handle(world: &mut World, asked: &Asked) -> Answer {
    let agent = asked.header("user-agent");
    if agent.is_empty()
        || ["python-", "curl/", "Go-http"]
            .iter()
            .any(|default| agent.starts_with(default))
    {
        return answer(
            403,
            "text/html",
            "<html><title>Attention Required</title></html>",
        );
    }
    let application = application_of(world, asked);
    let admitted = Limit::admit(world.limits_of(&application), asked.at);
    let mut reply = if admitted {
        serve(world, asked)
    } else {
        answer(429, "text/plain", "429 Too Many Requests")
    };
    if let Some(application) = world.applications.get_mut(&application) {
        application.admitted += usize::from(admitted);
    }
    let number = world.applications.keys().position(|id| *id == application);
    add(
        &mut reply,
        "x-application-id",
        number.map_or(1, |number| number + 2),
    );
    for limit in world.limits_of(&application) {
        let names = match limit.period {
            1_000_000 => [
                "x-secondly-ratelimit-limit",
                "x-secondly-ratelimit-remaining",
            ],
            _ => ["x-hourly-ratelimit-limit", "x-hourly-ratelimit-remaining"],
        };
        add(&mut reply, names[0], limit.calls);
        add(&mut reply, names[1], limit.left(asked.at));
    }
    add(
        &mut reply,
        "set-cookie",
        "_intra_session=vendor-cookie; HttpOnly",
    );
    reply
}

fn is_login(asked: &Asked) -> bool {
    asked.method == Method::POST && matches!(asked.path(), "/oauth/token" | "/v2/oauth/token")
}

fn token_of(asked: &Asked) -> Option<String> {
    let bearer = asked.header("authorization").strip_prefix("Bearer ");
    bearer.map(str::to_owned).or(asked.param("access_token"))
}

/// A field of a login, from its form or else its query.
fn login_field(asked: &Asked, name: &str) -> Option<String> {
    let is_form = asked.header("content-type").contains("urlencoded");
    let form: &[u8] = if is_form { &asked.body } else { b"" };
    let found = form_urlencoded::parse(form).find(|(given, _)| given == name);
    let value = found.map(|(_, value)| value.into_owned());
    value.or(asked.param(name))
}

fn credentials_of(asked: &Asked) -> (String, String) {
    login_field(asked, "client_id")
        .zip(login_field(asked, "client_secret"))
        .or(asked.basic())
        .unwrap_or_default()
}

/// The client id of the application whose budget pays for a call.
fn application_of(world: &World, asked: &Asked) -> String {
    if is_login(asked) {
        return credentials_of(asked).0;
    }
    let token = token_of(asked).unwrap_or_default();
    owner_of(world, &token).to_owned()
}

fn owner_of<'a>(world: &'a World, token: &str) -> &'a str {
    let mut applications = world.applications.iter();
    let owner = applications.find(|(_, application)| application.token.as_deref() == Some(token));
    owner.map_or(ACCOUNT, |(id, _)| id)
}

fn serve(world: &mut World, asked: &Asked) -> Answer {
    if is_login(asked) {
        return log_in(world, asked);
    }
    let token = token_of(asked);
    let Some(expiry) = token.and_then(|token| world.tokens.get(&token).copied()) else {
        return json_answer(
            401,
            &json!({ "error": "Not authorized", "message": "The access token is invalid or expired" }),
        );
    };
    if world.is_forbidden(asked) {
        return json_answer(
            403,
            &json!({ "error": "Forbidden", "message": "Insufficient scope" }),
        );
    }
    let mut reply = if asked.path() == "/oauth/token/info" {
        let seconds_left = (expiry - asked.at) / 1_000_000;
        json_answer(200, &json!({ "expires_in_seconds": seconds_left }))
    } else {
        let listed = listed(&world.lists, &asked.target);
        match (&asked.method, listed) {
            (&Method::GET | &Method::HEAD, Some(Ok(items))) => page(world, &items, asked),
            (&Method::GET | &Method::HEAD, Some(Err(refusal))) => {
                json_answer(400, &json!({ "error": "Bad Request", "message": refusal }))
            }
            (&Method::POST, _) if world.lists.contains_key(asked.path()) => create(world, asked),
            _ => world
                .item(asked, "id")
                .unwrap_or_else(|| json_answer(404, &json!({}))),
        }
    };
    if reply.status() == 200 {
        let mut hasher = DefaultHasher::new();
        reply.body().hash(&mut hasher);
        let tag = format!("W/\"{:x}\"", hasher.finish());
        if asked.header("if-none-match") == tag {
            // As in Rails, a 304 keeps the headers that the application set.
            *reply.status_mut() = http::StatusCode::NOT_MODIFIED;
            reply.body_mut().clear();
            reply.headers_mut().remove("content-type");
        }
        add(&mut reply, "etag", tag);
        add(
            &mut reply,
            "cache-control",
            "max-age=0, private, must-revalidate",
        );
    }
    reply
}

fn log_in(world: &mut World, asked: &Asked) -> Answer {
    if login_field(asked, "grant_type").as_deref() != Some("client_credentials") {
        return json_answer(400, &json!({ "error": "unsupported_grant_type" }));
    }
    let (id, secret) = credentials_of(asked);
    if !world.accepts(&id, &secret) {
        return json_answer(
            401,
            &json!({ "error": "invalid_client", "error_description": "Client authentication failed" }),
        );
    }
    world.seen.logins += 1;
    let mut tokens = world.tokens.keys();
    let live = tokens.find(|token| owner_of(world, token) == id).cloned();
    let token =
        live.unwrap_or_else(|| world.issue(format!("{:032x}", fastrand::u128(..)), asked.at));
    if let Some(application) = world.applications.get_mut(&id) {
        application.token = Some(token.clone());
    }
    let left = world
        .tokens
        .get(&token)
        .map_or(0, |expiry| expiry - asked.at)
        / 1_000_000;
    let now = asked.at / 1_000_000;
    let body = json!({
        "access_token": token, "token_type": "bearer", "expires_in": left, "scope": "public",
        "created_at": now + left - world.token_seconds, "secret_valid_until": now + 30 * 86_400,
    });
    json_answer(200, &body)
}

fn create(world: &mut World, asked: &Asked) -> Answer {
    let Some((mut item, id)) = world.create(asked) else {
        return json_answer(422, &json!({ "error": "Unprocessable entity" }));
    };
    item["id"] = id.into();
    if world
        .lists
        .get(asked.path())
        .and_then(|items| items.first()?.get("updated_at"))
        .is_some()
    {
        item["updated_at"] = timestamp(asked.at).into();
    }
    let mut reply = json_answer(201, &item);
    add(
        &mut reply,
        "location",
        format!("{}{}/{id}", world.url, asked.path()),
    );
    world
        .lists
        .entry(asked.path().to_owned())
        .or_default()
        .insert(0, item);
    reply
}

/// As Rails writes a time.
pub fn timestamp(micros: u64) -> String {
    chrono::DateTime::from_timestamp_micros(micros as i64)
        .unwrap_or_default()
        .to_rfc3339_opts(chrono::SecondsFormat::Millis, true)
}

/// A campus's user, whose last change was long ago.
pub fn member(id: u64) -> Value {
    const YEAR_2020: u64 = 1_577_836_800;
    json!({ "id": id, "login": format!("user{id}"), "wallet": 0, "updated_at": timestamp((YEAR_2020 + id * 7919 % 100_000) * 1_000_000) })
}

fn page(world: &World, items: &[&Value], asked: &Asked) -> Answer {
    let size = asked
        .number("page[size]")
        .or(asked.number("per_page"))
        .unwrap_or(30)
        .clamp(1, world.max_page);
    let number = asked
        .number("page[number]")
        .or(asked.number("page"))
        .unwrap_or(1)
        .max(1);
    let shown: Vec<Value> = items
        .iter()
        .skip((number - 1).saturating_mul(size))
        .take(size)
        .map(|item| shown(item))
        .collect();
    let mut reply = if asked.header("content-type") == "application/vnd.api+json" {
        let resource = |item: &Value| json!({ "type": "users", "id": item["id"].to_string(), "attributes": item });
        let included: Vec<Value> = [0, number]
            .iter()
            .map(|id| json!({ "type": "campus", "id": id.to_string() }))
            .collect();
        let body = json!({ "data": shown.iter().map(resource).collect::<Vec<_>>(), "included": included, "links": { "self": asked.target } });
        answer(200, "application/vnd.api+json", body.to_string())
    } else {
        json_answer(200, &json!(shown))
    };
    let last = items.len().div_ceil(size);
    let relations = [
        ("last", last, number < last),
        ("next", number + 1, number < last),
        ("first", 1, number > 1),
        ("prev", number - 1, number > 1),
    ];
    let origin = world.url.replace("https:", "http:");
    let links = relations.iter().filter(|(.., wanted)| *wanted);
    let links: Vec<String> = links
        .map(|(rel, to, _)| {
            format!(
                "<{}>; rel=\"{rel}\"",
                asked.link(&origin, &[("page", to.to_string())])
            )
        })
        .collect();
    if !links.is_empty() {
        add(&mut reply, "link", links.join(", "));
    }
    add(&mut reply, "x-total", items.len());
    add(&mut reply, "x-page", number);
    add(&mut reply, "x-per-page", size);
    reply
}
