//! Stands in for 42 Intra.

use super::exchange::{add, answer, json_answer};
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
    let admitted = Limit::admit(&mut world.limits, asked.at);
    let mut reply = if admitted {
        serve(world, asked)
    } else {
        answer(429, "text/plain", "429 Too Many Requests")
    };
    for limit in &mut world.limits {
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

fn serve(world: &mut World, asked: &Asked) -> Answer {
    if asked.method == Method::POST && matches!(asked.path(), "/oauth/token" | "/v2/oauth/token") {
        return log_in(world, asked);
    }
    let token = asked
        .header("authorization")
        .strip_prefix("Bearer ")
        .map(str::to_owned)
        .or(asked.param("access_token"));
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
    let mut reply = match (&asked.method, world.lists.get(asked.path())) {
        _ if asked.path() == "/oauth/token/info" => json_answer(
            200,
            &json!({ "expires_in_seconds": (expiry - asked.at) / 1_000_000 }),
        ),
        (&Method::GET | &Method::HEAD, Some(items)) => page(world, items, asked),
        (&Method::POST, Some(_)) => create(world, asked),
        _ => world
            .item(asked, "id")
            .unwrap_or_else(|| json_answer(404, &json!({}))),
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
    let field = |name: &str| {
        form_urlencoded::parse(&asked.body)
            .find(|(given, _)| given == name)
            .map(|(_, value)| value.into_owned())
    };
    if field("grant_type").as_deref() != Some("client_credentials")
        || !asked.header("content-type").contains("urlencoded")
    {
        return json_answer(400, &json!({ "error": "unsupported_grant_type" }));
    }
    let (id, secret) = field("client_id")
        .zip(field("client_secret"))
        .or(asked.basic())
        .unwrap_or_default();
    if !world.accepts(&id, &secret) {
        return json_answer(
            401,
            &json!({ "error": "invalid_client", "error_description": "Client authentication failed" }),
        );
    }
    world.seen.logins += 1;
    let live = world.tokens.keys().next().cloned();
    let token =
        live.unwrap_or_else(|| world.issue(format!("{:032x}", fastrand::u128(..)), asked.at));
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

/// Applies `range[…]` and `sort`. A field that the items lack is refused, and `projects_users` cannot be sorted.
fn select(items: &mut Vec<&Value>, asked: &Asked) -> Result<(), String> {
    let model = items.first().copied();
    let check = |field: &str| match model {
        Some(item) if item.get(field).is_none() => Err(format!("Unknown attribute {field}")),
        _ => Ok(()),
    };
    for (name, bounds) in asked.query() {
        let Some(field) = name
            .strip_prefix("range[")
            .and_then(|rest| rest.strip_suffix(']'))
        else {
            continue;
        };
        check(field)?;
        let number = |text: &str| {
            text.parse().ok().or_else(|| {
                Some(
                    chrono::DateTime::parse_from_rfc3339(text)
                        .ok()?
                        .timestamp_micros(),
                )
            })
        };
        let bounds = bounds
            .split_once(',')
            .and_then(|(min, max)| Some(number(min)?..=number(max)?));
        let bounds = bounds.ok_or("A range takes two numbers or times")?;
        let value = |item: &Value| {
            item[field]
                .as_i64()
                .or_else(|| number(item[field].as_str()?))
        };
        items.retain(|item| value(item).is_some_and(|value| bounds.contains(&value)));
    }
    for key in asked.param("sort").iter().flat_map(|sort| sort.rsplit(',')) {
        let field = key.trim_start_matches('-');
        check(field)?;
        if asked.path().ends_with("/projects_users") {
            return Err("This list cannot be sorted".into());
        }
        if key.starts_with('-') {
            items.sort_by_cached_key(|item| {
                std::cmp::Reverse((item[field].as_u64(), item[field].as_str()))
            });
        } else {
            items.sort_by_cached_key(|item| (item[field].as_u64(), item[field].as_str()));
        }
    }
    Ok(())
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

fn page(world: &World, items: &[Value], asked: &Asked) -> Answer {
    let query = asked.query();
    let filters: Vec<(&str, &str)> = query
        .iter()
        .filter_map(|(name, values)| {
            Some((name.strip_prefix("filter[")?.strip_suffix(']')?, &**values))
        })
        .collect();
    let passes = |item: &&Value| {
        filters.iter().all(|(field, values)| {
            values
                .split(',')
                .any(|value| item[field].to_string().trim_matches('"') == value)
        })
    };
    let mut items: Vec<&Value> = items.iter().filter(passes).collect();
    if let Err(refusal) = select(&mut items, asked) {
        return json_answer(400, &json!({ "error": "Bad Request", "message": refusal }));
    }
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
    let shown: Vec<&Value> = items
        .iter()
        .copied()
        .skip((number - 1).saturating_mul(size))
        .take(size)
        .collect();
    let mut reply = if asked.header("content-type") == "application/vnd.api+json" {
        let resource = |item: &&Value| json!({ "type": "users", "id": item["id"].to_string(), "attributes": item });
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
