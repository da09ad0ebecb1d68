//! Stands in for Okta Advanced Server Access, and for all that Privileged Access shares with it.

use super::exchange::{add, json_answer};
use super::{Answer, Asked, Limit, World, okta_pam};
use http::Method;
use serde_json::{Map, Value, json};

/// The real limit is not stated.
const MAX_OPEN: usize = 10;

pub fn lists() -> Vec<(&'static str, Vec<Value>)> {
    let named = |kind: &str, count: u64| {
        (1..=count)
            .map(|n| json!({ "id": format!("{n:012}"), "name": format!("{kind}-{n}") }))
            .collect()
    };
    let audit = |n: u64| json!({ "id": format!("{n:012}"), "actor": format!("user-{}", n / 60) });
    vec![
        ("/v1/teams/example/projects", named("project", 250)),
        ("/v1/teams/example/groups", named("group", 12)),
        (
            "/v1/teams/example/projects/project-1/server_enrollment_tokens",
            named("enrollment", 2),
        ),
        ("/v1/teams/example/auditsV2", (1..=250).map(audit).collect()),
    ]
}

fn error(status: u16, kind: &str) -> Answer {
    json_answer(
        status,
        &json!({ "type": kind, "message": kind.replace('_', " ") }),
    )
}

pub fn handle(world: &mut World, asked: &Asked) -> Answer {
    let admitted = world.seen.open[0] <= MAX_OPEN && Limit::admit(&mut world.limits, asked.at);
    let mut reply = if admitted {
        serve(world, asked)
    } else {
        error(429, "too_many_requests")
    };
    if let Some(limit) = world.limits.first_mut() {
        let left = limit.left(asked.at);
        let reset = limit.reset(asked.at).div_ceil(1_000_000);
        add(&mut reply, "x-ratelimit-limit", limit.calls);
        add(&mut reply, "x-ratelimit-remaining", left);
        add(&mut reply, "x-ratelimit-reset", reset);
        if !admitted {
            add(
                &mut reply,
                "x-ratelimit-retry-at",
                if left == 0 {
                    reset
                } else {
                    asked.at / 1_000_000 + 1
                },
            );
        }
    }
    reply
}

fn serve(world: &mut World, asked: &Asked) -> Answer {
    if !asked.body.is_empty() && !asked.header("content-type").starts_with("application/json") {
        return error(415, "unsupported_content_type");
    }
    if asked.method == Method::POST && asked.path().ends_with("/service_token") {
        return log_in(world, asked);
    }
    if !asked
        .header("authorization")
        .strip_prefix("Bearer ")
        .is_some_and(|token| world.tokens.contains_key(token))
    {
        return error(401, "authentication_error");
    }
    if world.is_forbidden(asked) {
        return error(401, "authorization_error");
    }
    if world.is_privileged_access
        && let Some(answer) = okta_pam::serve(world, asked)
    {
        return answer;
    }
    match (&asked.method, world.lists.get(asked.path())) {
        (&Method::GET | &Method::HEAD, Some(items)) => page(world, items, asked),
        (&Method::POST, Some(_)) => {
            let Some((mut item, id)) = world.create(asked) else {
                return error(400, "invalid_request");
            };
            item["id"] = format!("{id:012}").into();
            world
                .lists
                .entry(asked.path().to_owned())
                .or_default()
                .push(item.clone());
            json_answer(201, &item)
        }
        _ => world
            .item(asked, "name")
            .unwrap_or_else(|| error(404, "resource_does_not_exist")),
    }
}

fn log_in(world: &mut World, asked: &Asked) -> Answer {
    if asked.path() != "/v1/teams/example/service_token" {
        return error(404, "resource_does_not_exist");
    }
    let body: Value = serde_json::from_slice(&asked.body).unwrap_or_default();
    if !world.accepts(
        body["key_id"].as_str().unwrap_or_default(),
        body["key_secret"].as_str().unwrap_or_default(),
    ) {
        return error(401, "authentication_error");
    }
    world.seen.logins += 1;
    let token = world.issue(
        format!("eyJhbGciOiJIUzI1NiJ9.e30.{:032x}", fastrand::u128(..)),
        asked.at,
    );
    let expiry =
        chrono::DateTime::from_timestamp((asked.at / 1_000_000 + world.token_seconds) as i64, 0)
            .unwrap_or_default();
    json_answer(
        200,
        &json!({ "bearer_token": token, "expires_at": expiry.to_rfc3339(), "team_name": "example" }),
    )
}

/// The cursor is the id of the last item shown, and the items are in the order of their ids.
fn page(world: &World, items: &[Value], asked: &Asked) -> Answer {
    let size = asked.number("count").unwrap_or(100);
    if !(1..=1000).contains(&size) {
        return error(400, "invalid_request");
    }
    let after = asked.param("offset").unwrap_or_default();
    let size = size.min(world.max_page);
    let start = items.partition_point(|item| item["id"].as_str() <= Some(&after));
    let shown = &items[start..items.len().min(start + size)];
    let mut body = json!({ "list": if shown.is_empty() { Value::Null } else { shown.into() } });
    if asked.path().ends_with("/auditsV2") {
        let actors = shown
            .iter()
            .filter_map(|event| event["actor"].as_str())
            .map(|actor| (actor.to_owned(), json!({ "type": "user" })));
        body["related_objects"] = actors.collect::<Map<_, _>>().into();
    }
    let mut reply = json_answer(200, &body);
    let cursor = |item: Option<&Value>| {
        (
            "offset",
            item.and_then(|item| item["id"].as_str())
                .unwrap_or_default()
                .to_owned(),
        )
    };
    if start > 0 {
        add(
            &mut reply,
            "link",
            format!(
                "<{}>; rel=\"prev\"",
                asked.link(
                    &world.url,
                    &[cursor(shown.first()), ("prev", "true".into())]
                )
            ),
        );
    }
    if start + shown.len() < items.len() {
        add(
            &mut reply,
            "link",
            format!(
                "<{}>; rel=\"next\"",
                asked.link(&world.url, &[cursor(shown.last())])
            ),
        );
    }
    reply
}
