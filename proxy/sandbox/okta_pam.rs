//! What Okta Privileged Access has that Advanced Server Access has not. Its projects are in resource groups.

use super::exchange::json_answer;
use super::{Answer, Asked, World};
use http::Method;
use serde_json::{Value, json};
use std::collections::BTreeMap;

const TEAM: &str = "/v1/teams/example/";

pub fn lists() -> BTreeMap<String, Vec<Value>> {
    let lists = [
        ("groups", "group", 250),
        ("resource_groups", "resources", 2),
        ("resource_groups/1/projects", "project", 12),
        (
            "resource_groups/1/projects/1/server_enrollment_tokens",
            "enrollment",
            2,
        ),
        ("gateway_setup_tokens", "setup", 2),
    ];
    let list = |(path, kind, count): (&str, &str, u64)| {
        let item = |n| json!({ "id": format!("{n:012}"), "name": format!("{kind}-{n}") });
        (format!("{TEAM}{path}"), (1..=count).map(item).collect())
    };
    lists.into_iter().map(list).collect()
}

/// For a call with a live token. `None` leaves it to the lists.
pub fn serve(world: &mut World, asked: &Asked) -> Option<Answer> {
    let segments: Vec<&str> = asked.path().strip_prefix(TEAM)?.split('/').collect();
    let body: Value = serde_json::from_slice(&asked.body).unwrap_or_default();
    let reply = match (&asked.method, &segments[..]) {
        (&Method::GET, ["current_user"]) => json!({ "name": "gateway", "team_name": "example" }),
        (&Method::POST, ["resolve_secret"]) => json!({ "id": "1", "type": "key_value_secret" }),
        (
            &Method::POST,
            ["resource_groups", _, "projects", _, "secrets", _] | [.., "reveal_credentials"],
        ) => {
            // A secret is only ever sent encrypted, to a key that the caller gives.
            if !body["public_key"].is_object() {
                let error =
                    json!({ "type": "invalid_request", "message": "public_key is missing" });
                return Some(json_answer(400, &error));
            }
            world.serial += 1;
            json!({ "secret_jwe": format!("sealed-{}", world.serial) })
        }
        _ => return None,
    };
    Some(json_answer(200, &reply))
}
