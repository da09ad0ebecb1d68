//! Sets up a stand-in of each kind, and hands it its calls.

use super::exchange::{Answer, Asked, add, answer};
use super::limits::{Limit, Windows};
use super::world::{Kind, World};
use super::{firewall, intra, okta};
use serde_json::json;
use std::time::{Duration, UNIX_EPOCH};

const MAX_LOG: usize = 10_000;

/// With the real vendor's limits and token lifetime.
pub fn world_of(kind: Kind, url: String) -> World {
    let mut world = World::new(kind, url);
    let lists = match kind {
        Kind::Intra => {
            world.limits = vec![
                Limit::new(2, 1, Windows::Calendar),
                Limit::new(1200, 3600, Windows::Calendar),
            ];
            world.token_seconds = 7200;
            intra::lists()
        }
        Kind::Okta => {
            world.limits = vec![Limit::new(10_000, 3600, Windows::Anchored)];
            world.token_seconds = 3600;
            okta::lists()
        }
        Kind::Firewall => firewall::lists(),
    };
    world.lists = lists
        .into_iter()
        .map(|(path, items)| (path.to_owned(), items))
        .collect();
    world
}

pub fn handle(world: &mut World, asked: &Asked) -> Answer {
    if asked.target == "/_seen" {
        return answer(
            200,
            "application/json",
            format!(
                "{:#}\n",
                json!({ "seen": world.seen, "limits": world.limits })
            ),
        );
    }
    world.seen.calls += 1;
    if world.log.len() == MAX_LOG {
        world.log.pop_front();
    }
    world.log.push_back(asked.clone());
    world.tokens.retain(|_, expiry| asked.at < *expiry);
    let mut hook = world.hook.take();
    let scripted = hook.as_mut().and_then(|hook| hook(world, asked));
    world.hook = world.hook.take().or(hook);
    let mut answer = scripted.unwrap_or_else(|| match world.kind {
        Kind::Intra => intra::handle(world, asked),
        Kind::Okta => okta::handle(world, asked),
        Kind::Firewall => firewall::handle(world, asked),
    });
    world.seen.unauthorized += usize::from(answer.status() == 401);
    world.seen.throttled += usize::from(answer.status() == 429);
    world.seen.not_modified += usize::from(answer.status() == 304);
    if world.sends_date && !answer.headers().contains_key("date") {
        add(
            &mut answer,
            "date",
            httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_micros(asked.at)),
        );
    }
    answer
}
